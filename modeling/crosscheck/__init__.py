"""The parts of `verify()`: centralized solutions, and how two points are judged."""
