"""Training a whole system in one step, with every choice made from the corpus."""
