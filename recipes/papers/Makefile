# The papers' comparisons of speaker methods, on LibriSpeech with the papers' front end. It has neither MMI nor
# refinement by utterance, so two rows differ only in the methods that they name.
NAME = papers
TITLE = The papers on LibriSpeech
PAPERS_FRONT_END ?= 1
REFINE ?= false
PLAN ?= sat+nmf
LEARN_OPTIONS ?=
# Models that only the studies of benchmarks use.
OTHER_CHAINS = mllr-sat+mllr sat+mllr

# BEFORE,AFTER, each written ENROL/METHOD. The rows are those that the pairs name.
PAIRS = 0/lda-mllt,0/mida 0/si,1/nmf $(NMF_PAIRS) 1/sat+eigenvoice,1/sat+eigenvoice+nmf
PAIRS += 0/bands-lda,0/bands-mida 0/lda-mllt,0/bands-mida
PAIRS += 5/mllr,5/mllr-sat-classes+mllr 5/mllr,5/mllr-sat-classes-inverse+mllr
PAIRS += 0/si,1/eigenvoice 0/si,1/ekev 1/eigenvoice,1/ekev
PAIRS += 0/sat,1/sat+nmf-common 1/vtln+sat-paper,1/vtln+sat-paper+nmf
# The SAT paper's tables 5 to 7: incremental adaptation, from the models alone and from the best training speaker.
PAIRS += 0/si,all/mllr+incremental $(addprefix all/mllr+incremental$(comma)all/mllr-sat-classes,-alone+mllr+incremental +mllr+incremental)
PAIRS += 0/si,all/mllr-sat-classes+incremental
ROWS = $(foreach s,$(SETS),$(addprefix $s/,$(sort $(subst $(comma), ,$(filter-out 100/%,$(PAIRS))))))

# The SAT paper enrols on minutes. SET_half has every other utterance, and the rest, about 100 s, enrol.
HALVES = $(SETS:%=%_half)
PAIRS += 100/mllr,100/mllr-sat-classes+mllr
HALF_ROWS = $(foreach s,$(HALVES),$s/100/mllr $s/100/mllr-sat-classes+mllr)
ROWS += $(HALF_ROWS)
POOLS = --pool=both=$(call joined,$(SETS)) --pool=halves=$(call joined,$(HALVES)) --halves=both
REPORT_OPTIONS ?= $(if $(word 2,$(SETS)),$(POOLS),--halves=$(SETS))

include $(dir $(lastword $(MAKEFILE_LIST)))../librispeech/Makefile

$(foreach row,$(HALF_ROWS),$(SHARDS:%=$(EXP)/rows/$(row)/%.json)): $(HALVES:%=$(DATA)/%/text)
$(HALVES:%=$(DATA)/%/text): $(DATA)/%_half/text: $(DATA)/lexicon.txt
	awk 'NR % 2 == 0 { print $$1 }' $(DATA)/$*/text | $(SPKADAPT) subset-data-dir --utt-list=- $(DATA)/$* $(@D)_enrol100
	awk 'NR % 2 { print $$1 }' $(DATA)/$*/text | $(SPKADAPT) subset-data-dir --utt-list=- $(DATA)/$* $(@D)
