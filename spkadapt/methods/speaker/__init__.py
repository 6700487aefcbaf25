"""Methods that fit a speaker. Equation numbers are those of the paper that each module names."""
