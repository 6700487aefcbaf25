"""Methods that fit the model to each utterance's noise. Equation numbers are the thesis's."""
