# The packaged system `english-neural`: a GMM-HMM on the features of Whisper's encoder, which is first tuned to
# the tied states of `english`. ../english/packaged.mk has more variables.
#
#   AN4_CORPUS  that corpus's folder
NAME = english-neural
TITLE = English, with an encoder
ENCODER = 1
ALIGNER ?= english
# The GMMs learn from other copies than the encoder did, so that they are not too narrow for new speech.
TUNING_TRAIN ?= $(EXP)/tuning-copies
TRAIN ?= $(EXP)/gmm-train
BASES_TRAIN ?= $(EXP)/bases-train
LEXICON_STAGE = lda-mllt
LEXICON_TRAIN ?= $(TRAIN)
LAST_STAGE ?= mmi
TUNING_OPTIONS ?= --epochs=0.55
TRI_OPTIONS ?= --num-leaves=2500 --num-gaussians=4000 --num-iters=3 --min-leaf-count=200
LDA_OPTIONS ?= --dim=48 --left-context=1 --right-context=1 --num-leaves=2500 --num-gaussians=16000 --num-iters=14 \
	--realign-every=7 --min-leaf-count=200
MMI_OPTIONS ?= --acoustic-scale=0.027
SEARCH_OPTIONS ?= --acoustic-scale=0.02 --word-ins-penalty=1 --beam=13 --max-active=3000 --lattice-beam=7 \
	$(ENCODER_THRESHOLDS)
REFINE = false
PLAN ?= encoder-subspace+phone-shift
LEARN_OPTIONS ?=
PAIRS ?= 0/si,1/default 0/si,5/default
ROWS ?= $(foreach s,$(SETS),$s/0/si $s/1/default $s/5/default)

include $(dir $(lastword $(MAKEFILE_LIST)))../english/packaged.mk

# ---- data. The smaller corpora, which have the most speakers, get more copies.
AN4 = $(or $(AN4_CORPUS),$(wildcard $(SPKADAPT_DATA)/corpora/an4),$(EXP)/downloads/an4)
$(EXP)/an4/lexicon.txt: | $(if $(AN4_CORPUS),,$(AN4))
	$(SPKADAPT) prepare-corpus an4 '$(AN4)' $(@D)
$(EXP)/others/text: $(EXP)/speechocean/lexicon.txt $(EXP)/an4/lexicon.txt
	$(SPKADAPT) combine-data-dirs $(EXP)/speechocean/train $(EXP)/an4/train $(@D)
$(EXP)/mixture/text: $(DATA)/lexicon.txt $(EXP)/others/text
	$(SPKADAPT) combine-data-dirs $(DATA)/train $(EXP)/others $(@D)

NOISES = $(EXP)/noise/train/babble.wav
augmented = $(RUN) $(SPKADAPT) augment-data $(ONE_JOB) $1 $2 $(EXP)/noise/train $(@D)
$(EXP)/librispeech-copies/text: $(DATA)/lexicon.txt $(NOISES)
	$(call augmented,--copies=2,$(DATA)/train)
$(EXP)/other-copies/text: $(EXP)/others/text $(NOISES)
	$(call augmented,--copies=3,$(EXP)/others)
$(EXP)/tuning-copies/text: $(EXP)/librispeech-copies/text $(EXP)/other-copies/text
	$(SPKADAPT) combine-data-dirs $(^D) $(@D)
$(EXP)/gmm-copies/text: $(EXP)/mixture/text $(NOISES)
	$(call augmented,--seed=1,$(EXP)/mixture)
$(EXP)/gmm-train/text: $(EXP)/gmm-copies/text
	$(SPKADAPT) subset-data-dir --per-speaker=40 $(<D) $(@D)
$(EXP)/bases-train/text: $(EXP)/mixture/text
	$(SPKADAPT) subset-data-dir --per-speaker=10 $(EXP)/mixture $(@D)

data: $(EXP)/tuning-copies/text $(EXP)/gmm-train/text
$(EXP)/tuning: $(EXP)/tuning-copies/text
$(EXP)/encoder/system.json: $(EXP)/gmm-train/text
$(EXP)/bases.done: $(EXP)/bases-train/text
