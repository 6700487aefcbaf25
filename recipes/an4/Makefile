# AN4: 42 minutes of spelled names and numbers. Tune on training speakers that are held out:
#   make an4 EXP=exp/an4-tuning TRAIN=exp/an4-tuning/data/train_fit TEST=train_held
NAME = an4
TITLE = AN4
TEST ?= test
TRI_OPTIONS ?= --num-leaves=300 --num-gaussians=2000 --num-iters=12 --realign-every=4
LDA_OPTIONS ?= --num-leaves=400 --num-gaussians=2800 --perturb=0.08 --min-leaf-count=150
POOL_OPTIONS ?= --gaussians-per-state=48 --perturb=0.08 --weight-prior=300
SYSTEM_OPTIONS ?= --beam=18 --max-active=7000 --word-ins-penalty=-1
# O and OH sound the same and are equally likely, so only a tie-break parts them.
REPORT_OPTIONS = --equivalent=O=OH
include $(dir $(lastword $(MAKEFILE_LIST)))../common.mk

$(DATA)/lexicon.txt $(DATA)/lm.arpa &: | $(if $(CORPUS),,$(call corpus,an4,an4))
	$(SPKADAPT) prepare-corpus an4 '$(call corpus,an4,an4)' $(DATA)

$(call stage_rows,mono tri lda-mllt,$(TEST))
$(call si_rows,$(TEST))
$(call method_rows,nmf nmf-ge sat+fmllr sat+fmllr+nmf default,all,$(TEST))
# AN4 has no enrolment speech, so these rows take five utterances of each speaker and score the rest.
$(call si_rows,$(TEST)_rest)
$(call method_rows,nmf nmf-ge default,1 5,$(TEST)_rest)
$(call report)
