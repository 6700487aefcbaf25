# Aurora4, with the rows of the thesis's pHEQ table and of its tables 4.1 and 4.3-4.8. It has not been run on
# the real corpus, so its sizes are the thesis's or Kaldi's, and are not tuned.
#   make aurora4 CORPUS="AURORA4 LDC93S6B" CMUDICT=cmudict.dict [NOISE_CORPUS=DIR] [CONDITIONS="01 02"]
# With NOISE_CORPUS, a folder of noise recordings, multi-noise training is the thesis's own: the clean speech
# and three copies at 5-20 dB. Otherwise it is Aurora4's, which does not say which noise an utterance has.
NAME = aurora4
TITLE = Aurora4
$(foreach name,CORPUS CMUDICT,$(if $($(name)),,$(error Give $(name)=...; see recipes/aurora4/Makefile)))
CONDITIONS ?= 01 02 03 04 05 06 07 08 09 10 11 12 13 14
SETS = $(CONDITIONS:%=test%)
TRAIN = $(DATA)/train_clean
MULTI = $(EXP)/noisy/multi
TRI_OPTIONS ?= --num-leaves=2000 --num-gaussians=10000 --num-iters=12 --realign-every=4
LDA_OPTIONS ?= --dim=39 --num-leaves=2500 --num-gaussians=15000
POOL_OPTIONS ?= --gaussians-per-state=94
MULTI_TRI_OPTIONS ?= $(TRI_OPTIONS)
MULTI_LDA_OPTIONS ?= --dim=39 --num-leaves=3085 --num-gaussians=29985
MULTI_POOL_OPTIONS ?= --gaussians-per-state=183
SYSTEM_OPTIONS ?= --beam=13 --max-active=7000
WEIGHT_OPTIONS ?= --num-iters=20 --train-prior=1
NETWORK_OPTIONS ?= --hidden=1000,1000 --max-frames=1000000
comma = ,
pool = --pool=$1=$(subst $() ,$(comma),$(2:%=test%))
FIRST_NOISY = 02 03 04 05 06 07
SECOND_NOISY = 09 10 11 12 13 14
SCORING = $(call pool,02-07,$(FIRST_NOISY)) $(call pool,01-07,01 $(FIRST_NOISY)) \
	$(call pool,09-14,$(SECOND_NOISY)) $(call pool,all,$(CONDITIONS))
REPORT_OPTIONS = $(SCORING) --sets=all
include $(dir $(lastword $(MAKEFILE_LIST)))../noise.mk

$(DATA)/lexicon.txt $(DATA)/lm.arpa &:
	$(RUN) $(SPKADAPT) prepare-corpus $(ONE_JOB) --cmudict='$(CMUDICT)' $(PREPARE_OPTIONS) aurora4 $(CORPUS) $(DATA)

# A key is WSJ0's and one digit for the condition. Sets 01 and 08 are the clean speech of the two microphones.
PAIR = $(RUN) $(SPKADAPT) pair-noisy-data $(ONE_JOB) --key-length=8
$(foreach s,$(SETS),$(eval DIR_$s = $(EXP)/noisy/$s))
$(SETS:%=$(EXP)/noisy/%/wav.scp): $(EXP)/noisy/test%/wav.scp: $(LEXICON)
	$(PAIR) $(DATA)/test$* $(DATA)/test$(if $(filter 08 $(SECOND_NOISY),$*),08,01) $(@D)
$(MULTI)/wav.scp: $(LEXICON)
ifdef NOISE_CORPUS
	$(RUN) $(SPKADAPT) add-noise $(ONE_JOB) --keep-parallel --p341 --snr=5,20 --copies=3 --include-clean \
		--noise-per=utterance $(TRAIN) '$(NOISE_CORPUS)' $(@D)
else
	$(PAIR) $(DATA)/train_multi $(TRAIN) $(@D)
endif

$(call rows,si,0)
$(call clean_rows,pheq-thesis-imcra pheq-thesis pheq-thesis-oracle pheq-thesis-oracle-statics pheq)
$(call vts_rows)
$(call multi_rows,plain power-mean pheq)
$(if $(NOISE_CORPUS),$(call noise_type_rows,multi+power-mean))
$(call weight_rows,multi+power-mean)
$(call rows,multi+mllr+vts,all)
$(call adapted_rows,multi+pheq,$(MULTI))
$(call default_rows,multi+pheq)
$(foreach s,$(filter test03 test05,$(SETS)),$(call spectrograms,pheq,$s))
$(call noise_report)
