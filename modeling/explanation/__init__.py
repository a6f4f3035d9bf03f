"""The translation of a model, told as a lesson. SymPy is loaded only when one is written."""
