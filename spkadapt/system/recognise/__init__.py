"""From one segment to its words, also with phrases or another language model."""
