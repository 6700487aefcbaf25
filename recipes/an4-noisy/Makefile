# AN4 with the six noises of mixing.mk. TUNE=1 trains on train_fit, and scores the held-out speakers of train_held.
NAME = an4-noisy$(if $(TUNE),-tuning)
TITLE = AN4 in noise
SNRS ?= 0 5 10 15 20
TRAIN ?= $(DATA)/train$(if $(TUNE),_fit)
CLEAN_TEST ?= $(DATA)/$(if $(TUNE),train_held,test)
TRI_OPTIONS ?= --num-leaves=300 --num-gaussians=2000 --num-iters=10 --realign-every=5
LDA_OPTIONS ?= --num-leaves=300 --num-gaussians=2500 --num-iters=12 --realign-every=5
POOL_OPTIONS ?= --gaussians-per-state=48
MULTI_TRI_OPTIONS ?= --num-leaves=400 --num-gaussians=2000 --num-iters=5
MULTI_LDA_OPTIONS ?= --num-leaves=500 --num-gaussians=5000 --num-iters=12 --realign-every=7
MULTI_POOL_OPTIONS ?= --gaussians-per-state=64
SYSTEM_OPTIONS ?= --acoustic-scale=0.08 --beam=14 --max-active=3000
DEFAULT_OPTIONS ?= --unsupervised-rounds=2 --refine=true --decode-mbr=true --beam=16 --max-active=4000 --lattice-beam=7
# Each utterance has its own noise, and only a basis can refine a transform on so little.
DEFAULT_PLAN ?= sat+basis-fmllr,12:sat+fmllr+basis-fmllr
DEFAULT_LEARN_OPTIONS ?= --learn=sat.mmi_iters=4
NAT_OPTIONS ?= --num-iters=2
# O and OH sound the same and are equally likely, so only a tie-break tells them apart.
EQUIVALENTS = --equivalent=O=OH
WEIGHTS_BASE = multi

# ENROL/METHOD; see noise.mk. TABLE is scored on every set, and CURVES at every SNR.
TABLE = 0/si 0/power-mean 0/heq 0/ss 0/ss-absolute 0/mmse 0/logmmse \
	0/pheq-thesis 0/pheq-imcra 0/pheq-rangachari 0/pheq 0/pheq-oracle \
	all/sat+fmllr all/pheq-imcra+sat+fmllr all/pheq+sat+fmllr \
	0/deltas 0/vts 0/pmc 0/dpmc all/vts+mllr all/mllr+vts \
	0/multi 0/multi+power-mean 0/multi+pheq-imcra 0/multi+pheq \
	0/multi+noise-type 0/multi+noise-type-oracle 0/multi+em \
	0/multi+weights-ss 0/multi+weights-logmmse 0/multi+weights-network 0/multi+weights-oracle all/multi+tucker-oracle \
	all/multi+mllr+vts all/multi+pheq-imcra+sat+fmllr all/multi+pheq+sat+fmllr all/default
CURVES = 0/si 0/pheq 0/pheq-oracle 0/vts 0/multi all/default

include $(dir $(lastword $(MAKEFILE_LIST)))../mixing.mk

# ---- data
SOURCE = $(or $(CORPUS),$(wildcard $(SPKADAPT_DATA)/corpora/an4),$(EXP)/downloads/an4)
$(DATA)/lexicon.txt $(DATA)/lm.arpa &: | $(if $(CORPUS),,$(SOURCE))
	$(SPKADAPT) prepare-corpus an4 '$(SOURCE)' $(DATA)
