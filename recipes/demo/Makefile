# The whole job on synthetic speech, with no corpus and no network. It is too small to shard.
include $(dir $(lastword $(MAKEFILE_LIST)))../require-make.mk

EXP ?= exp/demo
SPKADAPT ?= spkadapt

.PHONY: all
all:
	$(RUN) $(SPKADAPT) demo $(EXP)
