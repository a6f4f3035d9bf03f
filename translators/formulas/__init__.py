"""Terms given by SymPy formulas. Only `atom` and `step` may be imported without loading SymPy."""
