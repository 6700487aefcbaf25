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
PAPERS_FRONT_END ?= 1
FRONT_END ?= $(if $(PAPERS_FRONT_END),--frame-length=32)
MULTI = $(EXP)/noisy/multi
HIGH_SNR = $(if $(NOISE_CORPUS),$(EXP)/noisy/high-snr,$(TRAIN))
TRI_OPTIONS ?= --num-leaves=2000 --num-gaussians=10000 --num-iters=12 --realign-every=4
LDA_OPTIONS ?= --dim=39 --num-leaves=2500 --num-gaussians=15000
POOL_OPTIONS ?= --gaussians-per-state=94
MULTI_TRI_OPTIONS ?= $(TRI_OPTIONS)
MULTI_LDA_OPTIONS ?= --dim=39 --num-leaves=3085 --num-gaussians=29985
MULTI_POOL_OPTIONS ?= --gaussians-per-state=183
SYSTEM_OPTIONS ?= --beam=13 --max-active=7000
WEIGHT_OPTIONS ?= --num-iters=20 --train-prior=1
NETWORK_OPTIONS ?= --hidden=1000,1000 --max-frames=1000000
# As in Kaldi's scoring, a recognised noise or unknown word is no error.
EVALUATE_OPTIONS = '--equivalent=<UNK>=<NOISE>=<eps>'
SCORING = $(EVALUATE_OPTIONS) --pool=02-07=test02,test03,test04,test05,test06,test07 \
	--pool=01-07=test01,test02,test03,test04,test05,test06,test07 \
	--pool=09-14=test09,test10,test11,test12,test13,test14 \
	--pool=all=$(call joined,$(CONDITIONS:%=test%))
REPORT_OPTIONS = $(SCORING) --sets=all
WEIGHTS_BASE = multi+power-mean
SPECTROGRAMS = $(filter test03 test05,$(SETS))

# ENROL/METHOD, each scored on every set; see noise.mk.
TABLE = 0/si 0/pheq-thesis-imcra 0/pheq-thesis 0/pheq-thesis-oracle 0/pheq-thesis-oracle-statics 0/pheq 0/pheq-masked \
	0/deltas 0/vts 0/pmc 0/dpmc all/vts+mllr all/mllr+vts \
	0/multi 0/multi+power-mean 0/multi+pheq \
	$(if $(NOISE_CORPUS),0/multi+power-mean+noise-type) 0/multi+power-mean+em \
	0/multi+power-mean+weights-ss 0/multi+power-mean+weights-logmmse 0/multi+power-mean+weights-network \
	0/multi-thesis 0/multi-thesis+em 0/multi-thesis+weights-oracle \
	$(if $(NOISE_CORPUS),0/multi-thesis+noise-type 0/multi-thesis+noise-type-gaussians) \
	0/multi+power-mean+weights-oracle all/multi+power-mean+tucker-oracle \
	all/multi+mllr+vts all/multi+pheq+sat+fmllr all/default $(if $(PAPERS_FRONT_END),all/best)
ROWS = $(foreach row,$(TABLE),$(SETS:%=%/$(row)))

include $(dir $(lastword $(MAKEFILE_LIST)))../noise.mk

# ---- data
$(DATA)/lexicon.txt $(DATA)/lm.arpa &:
	$(RUN) $(SPKADAPT) prepare-corpus $(ONE_JOB) --cmudict='$(CMUDICT)' $(PREPARE_OPTIONS) aurora4 $(CORPUS) $(DATA)

# A key is WSJ0's and one digit for the condition. Sets 01 and 08 are the clean speech of the two microphones.
clean_set = test$(if $(filter 08 09 10 11 12 13 14,$*),08,01)
$(SETS:%=$(EXP)/noisy/%/wav.scp): $(EXP)/noisy/test%/wav.scp: $(LEXICON)
	$(RUN) $(SPKADAPT) pair-noisy-data $(ONE_JOB) --key-length=8 $(DATA)/test$* $(DATA)/$(clean_set) $(@D)
$(MULTI)/wav.scp: $(LEXICON)
ifdef NOISE_CORPUS
	$(RUN) $(SPKADAPT) add-noise $(ONE_JOB) --keep-parallel --p341 --snr=5,20 --copies=3 --include-clean \
		--noise-per=utterance $(TRAIN) '$(NOISE_CORPUS)' $(@D)
else
	$(RUN) $(SPKADAPT) pair-noisy-data $(ONE_JOB) --key-length=8 $(DATA)/train_multi $(TRAIN) $(@D)
endif
$(EXP)/noisy/high-snr/wav.scp: $(LEXICON)
	$(RUN) $(SPKADAPT) add-noise $(ONE_JOB) --keep-parallel --p341 --snr=20,30 --include-clean \
		--noise-per=utterance $(TRAIN) '$(NOISE_CORPUS)' $(@D)
