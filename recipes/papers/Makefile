# The papers' comparisons of speaker methods, on the LibriSpeech recipe's models. It has neither MMI nor
# refinement by utterance, so two rows differ only in the methods that they name.
NAME = papers
TITLE = The papers on LibriSpeech
REFINE ?= false
PLAN ?= sat+nmf
LEARN_OPTIONS ?=
# Models that only the studies of benchmarks use.
OTHER_CHAINS = vtln+sat-paper mllr-sat+mllr sat+mllr

# BEFORE,AFTER, each written ENROL/METHOD. The rows are those that the pairs name.
PAIRS = 0/lda-mllt,0/mida 0/si,1/nmf $(NMF_PAIRS) 1/sat+eigenvoice,1/sat+eigenvoice+nmf
PAIRS += 5/mllr,5/mllr-sat-classes+mllr 5/mllr,5/mllr-sat-classes-inverse+mllr
PAIRS += 0/si,1/eigenvoice 0/si,1/ekev 1/eigenvoice,1/ekev
ROWS = $(foreach s,$(SETS),$(addprefix $s/,$(sort $(subst $(comma), ,$(PAIRS)))))

include $(dir $(lastword $(MAKEFILE_LIST)))../librispeech/Makefile
