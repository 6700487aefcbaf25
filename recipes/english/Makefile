# The packaged system `english`: the LibriSpeech recipe with more kinds of speech; see packaged.mk.
# It adds speechocean762, for children and accents, and noisy copies of some utterances of each reader.
NAME = english
TITLE = English
TRAIN ?= $(EXP)/mixture
LAST_STAGE ?= mmi
NOISE_OPTIONS ?= --snr=10,25 --copies=2
SEARCH_OPTIONS ?= --acoustic-scale=0.1 --word-ins-penalty=1.5 --beam=13.5 --max-active=3000 --lattice-beam=7

include $(dir $(lastword $(MAKEFILE_LIST)))packaged.mk

# ---- data
$(EXP)/noisy/text: $(MONO_TRAIN)/text $(EXP)/noise/train/babble.wav
	$(RUN) $(SPKADAPT) add-noise $(ONE_JOB) $(NOISE_OPTIONS) $(MONO_TRAIN) $(EXP)/noise/train $(@D)

$(EXP)/mixture/text: $(DATA)/lexicon.txt $(EXP)/speechocean/lexicon.txt $(EXP)/noisy/text
	$(SPKADAPT) combine-data-dirs $(DATA)/train $(EXP)/speechocean/train $(EXP)/noisy $(@D)
data $(EXP)/lda-mllt/system.json: $(EXP)/mixture/text
