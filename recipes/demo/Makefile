# The whole job on synthetic speech, with no corpus and no network. It is too small to shard.
EXP ?= exp/demo
SPKADAPT ?= spkadapt

.PHONY: all
all:
	$(RUN) $(SPKADAPT) demo $(EXP)
