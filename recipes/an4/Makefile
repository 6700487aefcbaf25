# AN4: 42 minutes of spelled names and numbers. Tune on training speakers that are held out:
#   make an4 EXP=exp/an4-tuning TRAIN=exp/an4-tuning/data/train_fit TEST=train_held
NAME = an4
TITLE = AN4
TEST ?= test
TRI_OPTIONS ?= --num-leaves=300 --num-gaussians=2000 --num-iters=12 --realign-every=4
LDA_OPTIONS ?= --num-leaves=400 --num-gaussians=2800 --perturb=0.08 --min-leaf-count=150
POOL_OPTIONS ?= --gaussians-per-state=48 --perturb=0.08 --weight-prior=300
SYSTEM_OPTIONS ?= --beam=18 --max-active=7000 --word-ins-penalty=-1
# O and OH sound the same and are equally likely, so only a tie-break tells them apart.
EVALUATE_OPTIONS = --equivalent=O=OH
REPORT_OPTIONS = --equivalent=O=OH

# SET/ENROL/METHOD; see speaker.mk.
ROWS = $(addprefix $(TEST)/,0/mono 0/tri 0/lda-mllt 0/si all/nmf all/nmf-ge all/sat+fmllr all/sat+fmllr+nmf all/default)
# AN4 has no enrolment speech, so these rows take five utterances of each speaker and score the rest.
ROWS += $(addprefix $(TEST)_rest/,0/si 1/nmf 5/nmf 1/nmf-ge 5/nmf-ge 1/default 5/default)

include $(dir $(lastword $(MAKEFILE_LIST)))../speaker.mk

# ---- data
SOURCE = $(or $(CORPUS),$(wildcard $(SPKADAPT_DATA)/corpora/an4),$(EXP)/downloads/an4)
$(DATA)/lexicon.txt $(DATA)/lm.arpa &: | $(if $(CORPUS),,$(SOURCE))
	$(SPKADAPT) prepare-corpus an4 '$(SOURCE)' $(DATA)
