# The packaged system: the LibriSpeech recipe with more kinds of speech, packed into EXP/english.
# It adds speechocean762, for children and accents, and noisy copies of some utterances of each reader.
#
#   PACKAGED  a folder whose model it then replaces; `make english` names the package's
#   SPEECHOCEAN_CORPUS, NOISE_CORPUS  those corpora's folders, as CORPUS is LibriSpeech's
NAME = english
TITLE = English
TRAIN ?= $(EXP)/mixture
LAST_STAGE ?= mmi
NOISE_OPTIONS ?= --snr=10,25 --copies=2
SEARCH_OPTIONS ?= --acoustic-scale=0.1 --word-ins-penalty=1.5 --beam=13.5 --max-active=3000 --lattice-beam=7

include $(dir $(lastword $(MAKEFILE_LIST)))../librispeech/Makefile

# ---- data
LEARNERS = $(or $(SPEECHOCEAN_CORPUS),$(wildcard $(SPKADAPT_DATA)/corpora/speechocean762),$(EXP)/downloads/speechocean)
$(EXP)/speechocean/lexicon.txt: | $(if $(SPEECHOCEAN_CORPUS),,$(LEARNERS))
	$(RUN) $(SPKADAPT) prepare-corpus $(ONE_JOB) speechocean '$(LEARNERS)' $(@D)

NOISE_SOURCE = $(or $(NOISE_CORPUS),$(wildcard $(SPKADAPT_DATA)/corpora/noise),$(EXP)/downloads/noise)
$(EXP)/noise/train/babble.wav: | $(if $(NOISE_CORPUS),,$(NOISE_SOURCE))
	$(SPKADAPT) prepare-corpus noise '$(NOISE_SOURCE)' $(EXP)/noise
$(EXP)/noisy/text: $(MONO_TRAIN)/text $(EXP)/noise/train/babble.wav
	$(RUN) $(SPKADAPT) add-noise $(ONE_JOB) $(NOISE_OPTIONS) $(MONO_TRAIN) $(EXP)/noise/train $(@D)

$(EXP)/mixture/text: $(DATA)/lexicon.txt $(EXP)/speechocean/lexicon.txt $(EXP)/noisy/text
	$(SPKADAPT) combine-data-dirs $(DATA)/train $(EXP)/speechocean/train $(EXP)/noisy $(@D)
data $(EXP)/lda-mllt/system.json: $(EXP)/mixture/text

# ---- packed
.DEFAULT_GOAL := packed
.PHONY: packed
packed: $(EXP)/english/packing
ifdef PACKAGED
	@test -f '$(PACKAGED)/packing' || for name in $$(ls $(EXP)/english); do test ! -e '$(PACKAGED)'/$$name || \
		{ echo "$(PACKAGED) is not a packed system, and its $$name would be lost" >&2; exit 1; }; done
	rm -f '$(PACKAGED)'/bases/*
	mkdir -p '$(PACKAGED)' && cp -R $(EXP)/english/* '$(PACKAGED)'
endif

$(EXP)/english/packing: $(EXP)/bases.done $(EXP)/lexiconp.txt
	$(SPKADAPT) pack-system --max-ngrams=$(MAX_NGRAMS) --sil-prob=$(SIL_PROB) $(SYSTEM) $(EXP)/lexiconp.txt $(@D)
