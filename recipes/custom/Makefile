# The same pipeline on your own data:
#   make custom TRAIN=data/train TEST=data/test LEXICON=lexicon.txt LM=lm.arpa [ENROL=data/enrol]
# ENROL holds other, transcribed speech of TEST's speakers. The *_OPTIONS variables of common.mk go to each
# stage; FRONT_END goes to train-mono, as in FRONT_END=--sample-frequency=8000.
NAME = custom
$(foreach name,TRAIN TEST LEXICON LM,$(if $($(name)),,$(error Give $(name)=...; see recipes/custom/Makefile)))
include $(dir $(lastword $(MAKEFILE_LIST)))../common.mk

DIR_test = $(TEST)
$(EXP)/mono/system.json: $(wildcard $(addprefix $(TRAIN)/,wav.scp text utt2spk segments))
$(call si_rows,test)
$(call method_rows,default,all,test)
ifdef ENROL
# Rows are named by the number of utterances that a speaker has to enrol with.
AMOUNT := $(shell awk '!seen[$$2]++ { n++ } END { printf "%d", n ? NR / n + 0.5 : 1 }' '$(ENROL)/utt2spk')
DIR_test_enrol$(AMOUNT) = $(ENROL)
$(call method_rows,default,$(AMOUNT),test)
endif
$(ROWS): $(wildcard $(foreach data,$(TEST) $(ENROL),$(addprefix $(data)/,wav.scp text utt2spk segments)))
$(call report)
