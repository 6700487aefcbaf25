"""Speaker adaptation methods. Equation numbers are those of the paper that each module names."""
