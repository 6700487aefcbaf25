# What the packaged systems' recipes share: more corpora than LibriSpeech, and packing into EXP/NAME.
#
#   PACKAGED  a folder whose model is then replaced; the top Makefile names the package's
#   SPEECHOCEAN_CORPUS, NOISE_CORPUS  those corpora's folders, as CORPUS is LibriSpeech's
include $(dir $(lastword $(MAKEFILE_LIST)))../librispeech/Makefile

# ---- data
LEARNERS = $(or $(SPEECHOCEAN_CORPUS),$(wildcard $(SPKADAPT_DATA)/corpora/speechocean762),$(EXP)/downloads/speechocean)
$(EXP)/speechocean/lexicon.txt: | $(if $(SPEECHOCEAN_CORPUS),,$(LEARNERS))
	$(RUN) $(SPKADAPT) prepare-corpus $(ONE_JOB) speechocean '$(LEARNERS)' $(@D)

NOISE_SOURCE = $(or $(NOISE_CORPUS),$(wildcard $(SPKADAPT_DATA)/corpora/noise),$(EXP)/downloads/noise)
$(EXP)/noise/train/babble.wav: | $(if $(NOISE_CORPUS),,$(NOISE_SOURCE))
	$(SPKADAPT) prepare-corpus noise '$(NOISE_SOURCE)' $(EXP)/noise

# ---- packed
.DEFAULT_GOAL := packed
.PHONY: packed
packed: $(EXP)/$(NAME)/packing
ifdef PACKAGED
	@test -f '$(PACKAGED)/packing' || for name in $$(ls $(EXP)/$(NAME)); do test ! -e '$(PACKAGED)'/$$name || \
		{ echo "$(PACKAGED) is not a packed system, and its $$name would be lost" >&2; exit 1; }; done
	rm -f '$(PACKAGED)'/bases/*
	mkdir -p '$(PACKAGED)' && cp -R $(EXP)/$(NAME)/* '$(PACKAGED)'
endif

$(EXP)/$(NAME)/packing: $(EXP)/bases.done $(EXP)/lexiconp.txt
	$(SPKADAPT) pack-system --max-ngrams=$(MAX_NGRAMS) --sil-prob=$(SIL_PROB) $(SYSTEM) $(EXP)/lexiconp.txt $(@D)
