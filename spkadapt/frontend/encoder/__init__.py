"""Whisper's encoder: its weights, its input, and the network with its gradients."""
