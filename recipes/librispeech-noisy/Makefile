# A task of Aurora4's shape, with the rows of the thesis's main tables: LibriSpeech in the six noises of mixing.mk.
# The same utterances of eval are scored clean and in each noise; TUNE=1 takes those of dev.
NAME = librispeech-noisy$(if $(TUNE),-tuning)
TITLE = LibriSpeech in noise
LM = $(DATA)/lm.bin
# Utterances of each speaker. With the noisy copies, these keep the recipe within two hours on two cores.
TRAINED_ON ?= 20
SCORED ?= 8
COPIES ?= 2
TRAIN = $(EXP)/subsets/$(TRAINED_ON)
MONO_TRAIN ?= $(EXP)/subsets/10
CLEAN_TEST = $(EXP)/scored
CLEAN_DATA = $(TRAIN)/text $(CLEAN_TEST)/text
MONO_OPTIONS ?= --num-iters=12
TRI_OPTIONS ?= --num-leaves=1000 --num-gaussians=5000 --num-iters=8 --realign-every=5
LDA_OPTIONS ?= --num-leaves=1200 --num-gaussians=10000 --num-iters=12 --realign-every=7
POOL_OPTIONS ?= --weight-prior=300
MULTI_TRI_OPTIONS ?= --num-leaves=1000 --num-gaussians=5000 --num-iters=5
MULTI_LDA_OPTIONS ?= --num-leaves=1200 --num-gaussians=16000 --num-iters=12 --realign-every=12
MULTI_POOL_OPTIONS ?= --gaussians-per-state=128
SYSTEM_OPTIONS ?= --max-ngrams=100000 --rescore=true \
	--acoustic-scale=0.0833 --word-ins-penalty=0.5 --beam=11 --max-active=1500 --lattice-beam=5
WEIGHT_OPTIONS ?= --num-iters=6
WEIGHTS_BASE = multi+power-mean

# ENROL/METHOD; see noise.mk.
TABLE = 0/si 0/pheq-thesis-imcra 0/pheq-thesis 0/pheq-thesis-oracle 0/pheq 0/pheq-masked \
	0/multi 0/multi+power-mean 0/multi+power-mean+em \
	0/multi+power-mean+weights-ss 0/multi+power-mean+weights-logmmse 0/multi+power-mean+weights-network \
	0/multi+power-mean+weights-oracle 0/multi-thesis 0/multi-thesis+em 0/multi-thesis+weights-oracle \
	0/multi-thesis+noise-type-oracle 0/multi-thesis+noise-type-gaussians-oracle all/default

HERE := $(dir $(lastword $(MAKEFILE_LIST)))
include $(HERE)../mixing.mk
include $(HERE)../librispeech/data.mk

$(CLEAN_TEST)/text: $(DATA)/lexicon.txt
	$(SPKADAPT) subset-data-dir --per-speaker=$(SCORED) $(DATA)/$(if $(TUNE),dev,eval) $(@D)
$(EXP)/tri/system.json $(TARGET): $(TRAIN)/text
