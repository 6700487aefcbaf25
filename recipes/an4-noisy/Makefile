# AN4 with six noises at 5-15 dB. Training takes the first half of each noise, and testing the second.
# TUNE=1 touches no test speech or noise: it trains on train_fit with the first 60% of each first half, and scores
# the held-out speakers of train_held in the other 40%.
# NOISE_CORPUS= names the noises' folder, as CORPUS= does AN4's.
NAME = an4-noisy$(if $(TUNE),-tuning)
TITLE = AN4 in noise
NOISES ?= babble rain restaurant street train wind
SNRS ?= 0 5 10 15 20
SETS = test $(NOISES)
TRAIN ?= $(DATA)/train$(if $(TUNE),_fit)
CLEAN_TEST ?= $(DATA)/$(if $(TUNE),train_held,test)
MULTI = $(EXP)/noisy/multi
TRI_OPTIONS ?= --num-leaves=300 --num-gaussians=2000 --num-iters=10 --realign-every=5
LDA_OPTIONS ?= --num-leaves=300 --num-gaussians=2500 --num-iters=12 --realign-every=5
POOL_OPTIONS ?= --gaussians-per-state=48
MULTI_TRI_OPTIONS ?= --num-leaves=400 --num-gaussians=2000 --num-iters=5
MULTI_LDA_OPTIONS ?= --num-leaves=500 --num-gaussians=5000 --num-iters=12 --realign-every=7
MULTI_POOL_OPTIONS ?= --gaussians-per-state=64
SYSTEM_OPTIONS ?= --acoustic-scale=0.08 --beam=14 --max-active=3000
DEFAULT_OPTIONS ?= --unsupervised-rounds=2 --beam=16 --max-active=4000
NAT_OPTIONS ?= --num-iters=2
comma = ,
# O and OH sound the same and are equally likely, so only a tie-break parts them.
EVALUATE_OPTIONS = --equivalent=O=OH
SCORING = --equivalent=O=OH --pool=noisy=$(subst $() ,$(comma),$(NOISES))
REPORT_OPTIONS = $(SCORING) --sets=noisy
WEIGHTS_BASE = multi
SPECTROGRAMS = $(filter babble street,$(NOISES))

# ENROL/METHOD; see noise.mk. TABLE is scored on every set, and CURVES at every SNR.
TABLE = 0/si 0/power-mean 0/heq 0/ss 0/ss-absolute 0/mmse 0/logmmse \
	0/pheq-thesis 0/pheq-rangachari 0/pheq 0/pheq-oracle \
	all/sat+fmllr all/pheq+sat+fmllr \
	0/deltas 0/vts 0/pmc 0/dpmc all/vts+mllr all/mllr+vts \
	0/multi 0/multi+power-mean 0/multi+pheq \
	0/multi+noise-type 0/multi+noise-type-oracle 0/multi+em \
	0/multi+weights-ss 0/multi+weights-logmmse 0/multi+weights-network 0/multi+weights-oracle all/multi+tucker-oracle \
	all/multi+mllr+vts all/multi+pheq+sat+fmllr all/default
CURVES = 0/si 0/pheq 0/pheq-oracle 0/vts 0/multi all/default
ROWS = $(foreach row,$(TABLE),$(SETS:%=%/$(row))) $(foreach row,$(CURVES),$(SNRS:%=snr%/$(row)))

include $(dir $(lastword $(MAKEFILE_LIST)))../noise.mk

# ---- data
SOURCE = $(or $(CORPUS),$(wildcard $(SPKADAPT_DATA)/corpora/an4),$(EXP)/downloads/an4)
$(DATA)/lexicon.txt $(DATA)/lm.arpa &: | $(if $(CORPUS),,$(SOURCE))
	$(SPKADAPT) prepare-corpus an4 '$(SOURCE)' $(DATA)

NOISE_SOURCE = $(or $(NOISE_CORPUS),$(wildcard $(SPKADAPT_DATA)/corpora/noise),$(EXP)/downloads/noise)
HALVES = $(EXP)/noise/train/babble.wav
$(HALVES): | $(if $(NOISE_CORPUS),,$(NOISE_SOURCE))
	$(SPKADAPT) prepare-corpus noise '$(NOISE_SOURCE)' $(EXP)/noise

TEST_NOISES = $(EXP)/noise/$(if $(TUNE),train,test)
TRAIN_PART = $(if $(TUNE),--part=0$(comma)0.6)
TEST_PART = $(if $(TUNE),--part=0.6$(comma)1)
data: $(SNRS:%=$(EXP)/noisy/snr%/wav.scp)
$(MULTI)/wav.scp: $(HALVES) $(LEXICON)
	$(RUN) $(SPKADAPT) add-noise $(ONE_JOB) --keep-parallel --snr=5,20 --copies=3 --include-clean $(TRAIN_PART) \
		'$(TRAIN)' $(NOISES:%=$(EXP)/noise/train/%.wav) $(@D)
$(NOISES:%=$(EXP)/noisy/%/wav.scp): $(EXP)/noisy/%/wav.scp: $(HALVES) $(LEXICON)
	$(RUN) $(SPKADAPT) add-noise $(ONE_JOB) --keep-parallel $(TEST_PART) '$(CLEAN_TEST)' --snr=5,15 \
		$(TEST_NOISES)/$*.wav $(@D)
$(SNRS:%=$(EXP)/noisy/snr%/wav.scp): $(EXP)/noisy/snr%/wav.scp: $(HALVES) $(LEXICON)
	$(RUN) $(SPKADAPT) add-noise $(ONE_JOB) --keep-parallel $(TEST_PART) '$(CLEAN_TEST)' --snr=$* \
		$(NOISES:%=$(TEST_NOISES)/%.wav) $(@D)
$(EXP)/noisy/test/wav.scp: $(LEXICON)
	$(SPKADAPT) pair-noisy-data '$(CLEAN_TEST)' '$(CLEAN_TEST)' $(@D)
