"""The contract that every speaker and noise method keeps. The methods themselves are in `methods`."""
