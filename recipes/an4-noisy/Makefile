# AN4 with six noises at 5-15 dB. Training takes the first half of each noise, and testing the second.
# TUNE=1 scores held-out training speakers in the last part of the first halves, where settings were chosen.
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
# O and OH sound the same and are equally likely, so only a tie-break parts them.
comma = ,
SCORING = --equivalent=O=OH --pool=noisy=$(subst $() ,$(comma),$(NOISES))
REPORT_OPTIONS = $(SCORING) --sets=noisy
include $(dir $(lastword $(MAKEFILE_LIST)))../noise.mk

$(DATA)/lexicon.txt $(DATA)/lm.arpa &: | $(if $(CORPUS),,$(call corpus,an4,an4))
	$(SPKADAPT) prepare-corpus an4 '$(call corpus,an4,an4)' $(DATA)

NOISE_SOURCE = $(or $(NOISE_CORPUS),$(wildcard $(SPKADAPT_DATA)/corpora/noise),$(EXP)/downloads/noise)
HALVES = $(EXP)/noise/train/babble.wav
$(HALVES): | $(if $(NOISE_CORPUS),,$(NOISE_SOURCE))
	$(SPKADAPT) prepare-corpus noise '$(NOISE_SOURCE)' $(EXP)/noise

ADD_NOISE = $(RUN) $(SPKADAPT) add-noise $(ONE_JOB) --keep-parallel
ADD_TEST_NOISE = $(ADD_NOISE) $(if $(TUNE),--part=0.6$(comma)1) '$(CLEAN_TEST)'
test_noise = $(1:%=$(EXP)/noise/$(if $(TUNE),train,test)/%.wav)
$(foreach s,$(SETS) $(SNRS:%=snr%),$(eval DIR_$s = $(EXP)/noisy/$s))
$(MULTI)/wav.scp: $(HALVES) $(LEXICON)
	$(ADD_NOISE) --snr=5,20 --copies=3 --include-clean $(if $(TUNE),--part=0$(comma)0.6) '$(TRAIN)' \
		$(NOISES:%=$(EXP)/noise/train/%.wav) $(@D)
$(NOISES:%=$(EXP)/noisy/%/wav.scp): $(EXP)/noisy/%/wav.scp: $(HALVES) $(LEXICON)
	$(ADD_TEST_NOISE) --snr=5,15 $(call test_noise,$*) $(@D)
$(SNRS:%=$(EXP)/noisy/snr%/wav.scp): $(EXP)/noisy/snr%/wav.scp: $(HALVES) $(LEXICON)
	$(ADD_TEST_NOISE) --snr=$* $(call test_noise,$(NOISES)) $(@D)
$(DIR_test)/wav.scp: $(LEXICON)
	$(SPKADAPT) pair-noisy-data '$(CLEAN_TEST)' '$(CLEAN_TEST)' $(@D)

$(call rows,si,0)
$(call clean_rows,power-mean heq ss ss-absolute mmse logmmse pheq-thesis pheq-rangachari pheq pheq-oracle)
$(call adapted_row,sat+fmllr,si,$(EXP)/bases.done)
$(call adapted_rows,pheq,$(TRAIN))
$(call vts_rows)
$(call multi_rows,plain power-mean pheq)
$(call noise_type_rows,multi)
$(foreach s,$(SETS),$(call known_type_row,multi,$s,$(s:test=clean)))
$(call weight_rows,multi)
$(call rows,multi+mllr+vts,all)
$(call adapted_rows,multi+pheq,$(MULTI))
$(call default_rows,multi+pheq)

$(foreach m,si pheq pheq-oracle vts multi,$(call rows,$m,0,$(SNRS:%=snr%)))
$(call default_row,$(SNRS:%=snr%))
$(foreach s,$(filter babble street,$(NOISES)),$(call spectrograms,pheq,$s))
$(call noise_report)
