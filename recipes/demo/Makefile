# The whole job on synthetic speech, with no corpus and no network.
EXP ?= exp/demo
SPKADAPT ?= spkadapt

.PHONY: all
all:
	$(SPKADAPT) demo $(EXP)
