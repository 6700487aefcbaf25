# The same pipeline on your own data:
#   make custom TRAIN=data/train TEST=data/test LEXICON=lexicon.txt LM=lm.arpa [ENROL=data/enrol]
# ENROL holds other, transcribed speech of TEST's speakers. The *_OPTIONS variables of common.mk go to each
# stage; FRONT_END goes to train-mono, as in FRONT_END=--sample-frequency=8000 or FRONT_END=--features=stored.
# ENCODER=1 tunes Whisper's encoder to the triphones, and trains the later stages on its features.
NAME = custom
$(foreach name,TRAIN TEST LEXICON LM,$(if $($(name)),,$(error Give $(name)=...; see recipes/custom/Makefile)))

# SET/ENROL/METHOD; see speaker.mk.
DIR_test = $(TEST)
ROWS = test/0/si test/all/default
ifdef ENROL
# Rows are named by the number of utterances that a speaker has to enrol with.
AMOUNT := $(shell awk '!seen[$$2]++ { n++ } END { printf "%d", n ? NR / n + 0.5 : 1 }' '$(ENROL)/utt2spk')
DIR_test_enrol$(AMOUNT) = $(ENROL)
ROWS += test/$(AMOUNT)/default
endif

ifdef ENCODER
LDA_OPTIONS ?= --dim=48 --left-context=1 --right-context=1
SYSTEM_OPTIONS ?= --acoustic-scale=0.02 $(ENCODER_THRESHOLDS)
endif

include $(dir $(lastword $(MAKEFILE_LIST)))../speaker.mk

# ---- data: it is yours, so whatever reads it runs again when it changes.
$(EXP)/mono/system.json: $(wildcard $(addprefix $(TRAIN)/,wav.scp feats.scp text utt2spk segments))
$(ROW_FILES): $(wildcard $(foreach data,$(TEST) $(ENROL),$(addprefix $(data)/,wav.scp feats.scp text utt2spk segments)))
