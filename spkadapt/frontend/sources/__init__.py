"""Where static features come from. `source.py` has the interface, and `choice.py` names the sources."""
