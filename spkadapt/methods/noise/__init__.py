"""Model-based noise compensation, fitted to each utterance. Equation numbers are the thesis's."""
