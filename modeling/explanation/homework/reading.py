"""A CVXPY problem as rows and a cost over numbered coordinates."""

import functools
from collections.abc import Callable, Mapping, Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from asynppg.backend.common.arrays import Array, offsets
from asynppg.backend.common.errors import ModelError
from asynppg.modeling.explanation.homework import atoms
from asynppg.modeling.explanation.homework.forms import (
    ONE,
    Form,
    Row,
    Term,
    combination,
    plus,
    scaled,
    terms_in,
)
from asynppg.modeling.reference.evaluation import is_opaque
from asynppg.modeling.reference.violations import ENTRYWISE, EQUALITIES
from asynppg.translators.atoms.linear_atoms import flat
from asynppg.translators.canon.variables import free_entries
from asynppg.translators.compat import internals
from asynppg.translators.compat.conic_data import conic_data
from asynppg.translators.ir.naming import brief


class Reading:
    """A minimization, whose variables take the coordinates from `first` on, each by columns.

    Each nonlinear atom is replaced by a new variable, and CVXPY gives the matrix of what is left.

    Args:
        owners: Words that say whose a constraint is, by its `id()`.
        images: Further affine expressions, whose entries are wanted as forms.
    """

    def __init__(
        self,
        problem: cp.Problem,
        variables: list[cp.Variable],
        first: int,
        owners: Mapping[int, str],
        images: Sequence[cp.Expression] = (),
    ) -> None:
        self.variables = variables
        self.starts: Array = first + offsets(np.array([v.size for v in variables], dtype=int))
        self.rows: list[Row] = []
        #: The constraints, with those of the indicators and of the atoms' domains.
        self.constraints: list[cp.Constraint] = []
        #: The words for the constraints that stand inside an indicator.
        self.in_indicators: set[str] = set()
        #: The atom that each term of the cost and of the rows is an entry of.
        self.atoms: dict[Term, cp.Expression] = {}
        self._columns = [cp.Variable(variable.shape) for variable in variables]
        self._plain = {variable.id: plain for variable, plain in zip(variables, self._columns)}
        self._meanings: list[Form] = [{key: 1.0} for key in range(first, self.end)]
        self._stand_ins: dict[int, tuple[cp.Expression, cp.Expression]] = {}
        self._wanted: list[cp.Expression] = []
        #: What is to be done once the matrix is known. Inner atoms come first.
        self._pending: list[Callable[[], None]] = []
        for variable, start in zip(variables, self.starts.tolist()):
            self._declare(variable, start)
        for constraint in problem.constraints:
            self._require(constraint, f"`{brief(constraint)}`{owners.get(id(constraint), '')}")
        cost, shown = self._want(problem.objective.expr), list(map(self._want, images))
        self._find_matrix()
        for work in self._pending:
            work()
        self.cost: Form = self._forms(cost)[0]
        self.images: list[list[Form]] = list(map(self._forms, shown))

    @property
    def end(self) -> int:
        return int(self.starts[-1])

    def _number(self, coordinate: int) -> int:
        return int(np.searchsorted(self.starts, coordinate, side="right")) - 1

    def variable_at(self, coordinate: int) -> cp.Variable:
        return self.variables[self._number(coordinate)]

    def name(self, coordinate: int) -> str:
        variable, start = self.variable_at(coordinate), self.starts[self._number(coordinate)]
        if not variable.ndim:
            return variable.name()
        at = np.unravel_index(coordinate - start, variable.shape, order="F")
        return f"{variable.name()}[{', '.join(map(str, at))}]"

    def _declare(self, variable: cp.Variable, start: int) -> None:
        source = f"the declaration of {variable.name()}"
        for constraint in variable.domain:
            self._require(constraint, source)
        holders = free_entries(variable)
        for entry, holder in enumerate([] if holders is None else holders.tolist()):
            if holder != entry:
                mirror: Form = {start + holder: 1.0} if holder >= 0 else {}
                self.rows.append(Row(plus({start + entry: 1.0}, mirror, -1.0), True, (source,)))

    def _require(self, constraint: cp.Constraint, source: str) -> None:
        self.constraints.append(constraint)
        is_entrywise = isinstance(constraint, ENTRYWISE)
        parts = list(map(self._want, [constraint.expr] if is_entrywise else constraint.args))

        def add_rows() -> None:
            forms = list(map(self._forms, parts))
            found = forms[0] if is_entrywise else atoms.inequalities_of_cone(constraint, forms)
            sign = -1.0 if isinstance(constraint, cp.NonNeg) else 1.0
            is_equality = isinstance(constraint, EQUALITIES)
            self.rows += [Row(scaled(form, sign), is_equality, (source,)) for form in found]

        self._pending.append(add_rows)

    def _want(self, expression: cp.Expression) -> int:
        self._wanted.append(self._affine(expression))
        return len(self._wanted) - 1

    def _affine(self, node: cp.Expression) -> cp.Expression:
        if id(node) not in self._stand_ins:
            # The node is kept, so that its id is not given to another.
            self._stand_ins[id(node)] = self._stand_in(node), node
        return self._stand_ins[id(node)][0]

    def _stand_in(self, node: cp.Expression) -> cp.Expression:
        if isinstance(node, cp.Variable):
            return self._plain[node.id]
        if isinstance(node, internals.indicator):
            for constraint in node.args:
                source = f"`{brief(constraint)}`"
                self.in_indicators.add(source)
                self._require(constraint, source)
            return cp.Constant(0.0)
        if not node.size:
            return cp.Constant(np.zeros(node.shape))
        if node.is_constant() and not node.variables():
            return _constant(node)
        if isinstance(node, cp.real | cp.imag):
            return float(isinstance(node, cp.real)) * self._affine(node.args[0])
        if isinstance(node, cp.cumsum):
            return _running_sums(node, self._affine(node.args[0]))
        if isinstance(node, internals.AffAtom):
            return node.copy(list(map(self._affine, node.args)))
        parts = list(map(self._want, internals.visible_parts(node)))
        source = f"the domain of `{brief(node)}`"
        for constraint in [] if is_opaque(node) else internals.own_domain(node):
            if constraint.is_dcp():  # Any other holds by the argument's sign.
                self._require(constraint, source)
        if is_opaque(node):  # It has a finite bound just where the constraints inside it hold.
            bound = cp.Variable(node.shape)
            self.constraints.append(node <= bound if node.is_convex() else node >= bound)
        self._columns.append(cp.Variable(node.shape))
        self._pending.append(functools.partial(self._define, node, parts, source))
        return self._columns[-1]

    def _define(self, atom: cp.Expression, parts: list[int], source: str) -> None:
        forms = list(map(self._forms, parts))
        entries = atoms.entries_of_atom(atom, forms)
        for term in (term for form in entries for term in terms_in(form)):
            self.atoms.setdefault(term, atom)
        self._meanings += entries
        if is_opaque(atom):
            self.rows.append(Row(atoms.hidden_domain(atom, forms), False, (source,)))

    def _find_matrix(self) -> None:
        sizes = [0 if each.is_constant() else each.size for each in self._wanted]
        signs = [cp.NonNeg(each) for each, size in zip(self._wanted, sizes) if size]
        data = conic_data(cp.Problem(cp.Minimize(0), signs), self._columns, ignore_dpp=True)
        self._matrix, self._constants = -data.A, data.b
        self._first_rows = offsets(np.array(sizes, dtype=int))

    def _forms(self, wanted: int) -> list[Form]:
        if self._wanted[wanted].is_constant():
            values = flat(internals.dense_value(self._wanted[wanted])).tolist()
            return [{ONE: value} if value else {} for value in values]
        matrix, found = self._matrix, []
        for row in range(*self._first_rows[wanted : wanted + 2]):
            own = slice(*matrix.indptr[row : row + 2])
            meanings = [self._meanings[column] for column in matrix.indices[own].tolist()]
            factors = [*matrix.data[own].tolist(), float(self._constants[row])]
            found.append(combination(zip([*meanings, {ONE: 1.0}], factors)))
        return found


def _constant(node: cp.Expression) -> cp.Constant:
    value = internals.quiet_value(node)
    if value is None:
        raise ModelError(f"The Parameter in `{brief(node)}` has no value. Set its .value first.")
    entries = value.data if sp.issparse(value) else value
    if np.iscomplexobj(entries) or np.isnan(entries).any():
        raise ModelError(f"`{brief(node)}` has a NaN or a complex number. Check its data.")
    return cp.Constant(value)


def _running_sums(atom: cp.Expression, argument: cp.Expression) -> cp.Expression:
    """As a matrix, since CVXPY would bring in variables of its own."""
    shape, axis = argument.shape, atom.axis
    if axis is None or not shape:
        argument, shape, axis = cp.vec(argument, order="C"), (argument.size,), 0
    factors = [sp.eye_array(length) for length in shape]
    factors[axis] = sp.csr_array(np.tri(shape[axis]))
    matrix = sp.csr_array(functools.reduce(sp.kron, factors[::-1]))
    return cp.reshape(matrix @ cp.vec(argument, order="F"), atom.shape, order="F")
