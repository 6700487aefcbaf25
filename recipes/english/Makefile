# The packaged system: that of the LibriSpeech recipe, whose stages it shares, packed into EXP/english.
#
#   PACKAGED  a folder whose model it then replaces; `make english` names the package's own
include $(dir $(lastword $(MAKEFILE_LIST)))../librispeech/Makefile

.DEFAULT_GOAL := packed
.PHONY: packed
packed: $(EXP)/english/packing
ifdef PACKAGED
	rm -rf '$(PACKAGED)/bases'
	mkdir -p '$(PACKAGED)' && cp -R $(EXP)/english/* '$(PACKAGED)'
endif

$(EXP)/english/packing: $(EXP)/bases.done $(EXP)/lexiconp.txt
	$(SPKADAPT) pack-system --max-ngrams=$(MAX_NGRAMS) --sil-prob=$(SIL_PROB) $(SYSTEM) $(EXP)/lexiconp.txt $(@D)
