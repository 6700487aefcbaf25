# An older make reads a grouped target (&:) as separate ones, so it would run stages twice and still succeed.
ifeq ($(filter grouped-target,$(.FEATURES)),)
$(error This is GNU Make $(MAKE_VERSION), and spkadapt needs 4.3 or later. On macOS: brew install make, then type gmake in place of make)
endif
