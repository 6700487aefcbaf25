# LibriSpeech with PocketSphinx's dictionary and trigram. Sizes suit ten hours, and were chosen on dev.
# It needs the extra `english`.
NAME ?= librispeech
TITLE ?= LibriSpeech
SETS ?= dev eval
LM = $(DATA)/lm.bin
# The first two stages only provide alignments, so some utterances of each speaker are enough.
MONO_TRAIN ?= $(EXP)/subsets/10
TRI_TRAIN ?= $(EXP)/subsets/30
MONO_OPTIONS ?= --num-iters=12
TRI_OPTIONS ?= --num-leaves=1500 --num-gaussians=10000 --num-iters=12 --realign-every=4
LDA_OPTIONS ?= --num-leaves=2500 --num-gaussians=24000 --min-leaf-count=200
POOL_OPTIONS ?= --weight-prior=300
# The share of pauses that train-lexicon reports, and the n-grams in the graph.
SIL_PROB ?= 0.15
MAX_NGRAMS ?= 300000
SEARCH_OPTIONS ?= --acoustic-scale=0.0909 --word-ins-penalty=1.25 --beam=13 --max-active=3000 --lattice-beam=7
SYSTEM_OPTIONS ?= --lang=$(EXP)/weighted-lang --max-ngrams=$(MAX_NGRAMS) --rescore=true --refine=true $(SEARCH_OPTIONS)
PLAN ?= vtln+sat+basis-fmllr
LEARN_OPTIONS ?= --learn=vtln.regrow=false --learn=vtln.warp_iters=2 --learn=sat.mmi_iters=4 \
	--learn=basis-fmllr.size=300

# SET/ENROL/METHOD; see speaker.mk.
ROWS ?= $(foreach s,$(SETS),$s/0/si $s/1/default $s/5/default $s/all/default)

include $(dir $(lastword $(MAKEFILE_LIST)))../speaker.mk

# ---- data
SOURCE = $(or $(CORPUS),$(wildcard $(SPKADAPT_DATA)/corpora/librispeech),$(EXP)/downloads/librispeech)
$(DATA)/lexicon.txt $(DATA)/lm.bin &: | $(if $(CORPUS),,$(SOURCE))
	$(RUN) $(SPKADAPT) prepare-corpus $(ONE_JOB) librispeech '$(SOURCE)' $(DATA)

$(EXP)/subsets/%/text: $(DATA)/lexicon.txt
	$(SPKADAPT) subset-data-dir --per-speaker=$* $(DATA)/train $(@D)
$(EXP)/mono/system.json: $(MONO_TRAIN)/text
$(EXP)/tri/system.json: $(TRI_TRAIN)/text

# ---- graph: on a lexicon with the probabilities of pronunciations and of pauses.
$(EXP)/lexiconp.txt: $(EXP)/tri/system.json
	$(SPKADAPT) train-lexicon $(SHARDED) $(DATA)/train $(EXP)/tri $@
$(EXP)/weighted-lang/words.txt: $(EXP)/lexiconp.txt
	$(SPKADAPT) prepare-lang $(LANG_OPTIONS) --sil-prob=$(SIL_PROB) $< $(@D)
$(SYSTEM)/HCLG.fst: $(EXP)/weighted-lang/words.txt
