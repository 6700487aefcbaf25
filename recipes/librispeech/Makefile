# LibriSpeech with PocketSphinx's dictionary and trigram. Sizes suit ten hours, and were chosen on dev.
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
SIL_PROB ?= 0.15
LEXICON_TRAIN ?= $(DATA)/train
MAX_NGRAMS ?= 300000
SEARCH_OPTIONS ?= --acoustic-scale=0.0909 --word-ins-penalty=1.25 --beam=13 --max-active=3000 --lattice-beam=7
REFINE ?= true
SYSTEM_OPTIONS ?= --lang=$(EXP)/weighted-lang --max-ngrams=$(MAX_NGRAMS) --rescore=true --refine=$(REFINE) $(SEARCH_OPTIONS)
PLAN ?= vtln+sat+basis-fmllr+weight-subspace
LEARN_OPTIONS ?= --learn=vtln.regrow=false --learn=vtln.warp_iters=2 --learn=sat.mmi_iters=4 \
	--learn=basis-fmllr.size=300

# Other chains are learnt without MMI, as in the papers.
ROW_LEARN_OPTIONS ?= $(filter-out --learn=sat.mmi_iters=%,$(LEARN_OPTIONS))

# BEFORE,AFTER, each written ENROL/METHOD. ROWS are SET/ENROL/METHOD; see speaker.mk.
NMF_PAIRS = 0/sat,1/sat+nmf 0/sat,1/sat+weight-subspace 0/sat,1/sat+eigenvoice+nmf
PAIRS ?= 0/si,1/default 1/vtln+sat+basis-fmllr,1/default $(NMF_PAIRS)
ROWS ?= $(foreach s,$(SETS),$s/0/si $s/1/default $s/5/default $s/all/default $s/1/vtln+sat+basis-fmllr \
	$s/0/sat $s/1/sat+nmf $s/1/sat+weight-subspace $s/1/sat+eigenvoice+nmf)
REPORT_OPTIONS ?= $(if $(word 2,$(SETS)),--pool=both=$(call joined,$(SETS)))

LIBRISPEECH := $(dir $(lastword $(MAKEFILE_LIST)))
include $(LIBRISPEECH)../speaker.mk
include $(LIBRISPEECH)data.mk
