# Clean speech mixed with six noises at 5-15 dB, on top of noise.mk. Training takes the first half of each noise,
# and testing the second. With TUNE=1, training takes the first 60% of each first half, and scoring the rest of it.
#
# A recipe sets these, includes this file, and says how its clean speech is made:
#   TRAIN, CLEAN_TEST  the clean speech, which the files CLEAN_DATA stand for
#   TABLE, CURVES      rows as ENROL/METHOD, scored on every set and at each of SNRS
# NOISE_CORPUS= names the noises' folder, as CORPUS= does that of the speech.
NOISES ?= babble rain restaurant street train wind
COPIES ?= 3
CLEAN_DATA ?= $(LEXICON)
SETS = test $(NOISES)
MULTI = $(EXP)/noisy/multi
HIGH_SNR = $(EXP)/noisy/high-snr
ROWS ?= $(foreach row,$(TABLE),$(SETS:%=%/$(row))) $(foreach row,$(CURVES),$(SNRS:%=snr%/$(row)))
EVALUATE_OPTIONS = $(EQUIVALENTS)
SCORING = $(EQUIVALENTS) --pool=noisy=$(call joined,$(NOISES))
REPORT_OPTIONS = $(SCORING) --sets=noisy
SPECTROGRAMS = $(filter babble street,$(NOISES))
include $(dir $(lastword $(MAKEFILE_LIST)))noise.mk

# ---- data
NOISE_SOURCE = $(or $(NOISE_CORPUS),$(wildcard $(SPKADAPT_DATA)/corpora/noise),$(EXP)/downloads/noise)
HALVES = $(EXP)/noise/train/babble.wav
$(HALVES): | $(if $(NOISE_CORPUS),,$(NOISE_SOURCE))
	$(SPKADAPT) prepare-corpus noise '$(NOISE_SOURCE)' $(EXP)/noise

TEST_NOISES = $(EXP)/noise/$(if $(TUNE),train,test)
TRAIN_PART = $(if $(TUNE),--part=0$(comma)0.6)
TEST_PART = $(if $(TUNE),--part=0.6$(comma)1)
data: $(SNRS:%=$(EXP)/noisy/snr%/wav.scp)
$(MULTI)/wav.scp: $(HALVES) $(CLEAN_DATA)
	$(RUN) $(SPKADAPT) add-noise $(ONE_JOB) --keep-parallel --snr=5,20 --copies=$(COPIES) --include-clean $(TRAIN_PART) \
		'$(TRAIN)' $(NOISES:%=$(EXP)/noise/train/%.wav) $(@D)
$(HIGH_SNR)/wav.scp: $(HALVES) $(CLEAN_DATA)
	$(RUN) $(SPKADAPT) add-noise $(ONE_JOB) --keep-parallel --snr=20,30 --include-clean $(TRAIN_PART) \
		'$(TRAIN)' $(NOISES:%=$(EXP)/noise/train/%.wav) $(@D)
$(NOISES:%=$(EXP)/noisy/%/wav.scp): $(EXP)/noisy/%/wav.scp: $(HALVES) $(CLEAN_DATA)
	$(RUN) $(SPKADAPT) add-noise $(ONE_JOB) --keep-parallel $(TEST_PART) '$(CLEAN_TEST)' --snr=5,15 \
		$(TEST_NOISES)/$*.wav $(@D)
$(SNRS:%=$(EXP)/noisy/snr%/wav.scp): $(EXP)/noisy/snr%/wav.scp: $(HALVES) $(CLEAN_DATA)
	$(RUN) $(SPKADAPT) add-noise $(ONE_JOB) --keep-parallel $(TEST_PART) '$(CLEAN_TEST)' --snr=$* \
		$(NOISES:%=$(TEST_NOISES)/%.wav) $(@D)
$(EXP)/noisy/test/wav.scp: $(CLEAN_DATA)
	$(SPKADAPT) pair-noisy-data '$(CLEAN_TEST)' '$(CLEAN_TEST)' $(@D)

# ---- seeds: the rows of SEED_PAIRS, retrained with each of SEEDS. Their sets are pooled as `clean` and `noisy`.
SEEDS ?= 0 1 2
SEED_PAIRS ?= 0/si,0/pheq
SEED_TABLE = $(sort $(subst $(comma), ,$(SEED_PAIRS)))
of_seeds = $(call joined,$(foreach seed,$(SEEDS),$(1:%=%@$(seed))))
.PHONY: seeds $(SEEDS:%=seed-%)
$(SEEDS:%=seed-%): seed-%: $(HALVES) $(LEXICON)
	$(MAKE) -f $(firstword $(MAKEFILE_LIST)) EXP=$(EXP)/seeds/$* SEED=$* SET_SUFFIX=@$* TABLE='$(SEED_TABLE)' CURVES= \
		CORPUS='$(SOURCE)' NOISE_CORPUS='$(NOISE_SOURCE)' rows
seeds: $(SEEDS:%=seed-%)
	$(SPKADAPT) report --title='$(TITLE), over seeds' $(EQUIVALENTS) $(SEED_PAIRS:%=--compare=%) --sets=clean,noisy \
		--pool=clean=$(call of_seeds,test) --pool=noisy=$(call of_seeds,$(NOISES)) \
		$(foreach seed,$(SEEDS),$(SEED_TABLE:%=$(EXP)/seeds/$(seed)/rows/*/%/*.json)) $(EXP)/seeds
