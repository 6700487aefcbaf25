# The papers' comparisons of speaker methods, on the LibriSpeech recipe's models. It has neither MMI nor
# refinement by utterance, so two rows differ only in the methods that they name.
NAME = papers
TITLE = The papers on LibriSpeech
SETS ?= dev eval
SYSTEM_OPTIONS ?= --lang=$(EXP)/weighted-lang --max-ngrams=$(MAX_NGRAMS) --rescore=true $(SEARCH_OPTIONS)
PLAN ?= sat+nmf
LEARN_OPTIONS ?=

# BEFORE,AFTER, each written ENROL/METHOD. The rows are those that the pairs name.
PAIRS = 0/lda-mllt,0/mida
PAIRS += 0/si,1/nmf 0/sat,1/sat+nmf 0/sat,1/sat+eigenvoice+nmf 1/sat+eigenvoice,1/sat+eigenvoice+nmf
PAIRS += 5/mllr,5/mllr-sat-classes+mllr 5/mllr,5/mllr-sat-classes-inverse+mllr
PAIRS += 0/si,1/eigenvoice 0/si,1/ekev 1/eigenvoice,1/ekev

comma = ,
ROWS = $(foreach s,$(SETS),$(addprefix $s/,$(sort $(subst $(comma), ,$(PAIRS)))))
REPORT_OPTIONS = $(PAIRS:%=--compare=%) $(if $(word 2,$(SETS)),--pool=both=$(subst $() ,$(comma),$(SETS)))

include $(dir $(lastword $(MAKEFILE_LIST)))../librispeech/Makefile

$(EXP)/stages/lda-mllt/HCLG.fst $(EXP)/stages/mida/HCLG.fst: $(EXP)/weighted-lang/words.txt
