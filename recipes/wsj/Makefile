# Wall Street Journal, with the enrolment protocol, table 2 and figure 6 of the NMF paper. It has not been run on the
# real corpus, so its sizes are the paper's and are not tuned.
#   make wsj CORPUS="LDC93S6B LDC94S13B" CMUDICT=cmudict.dict [TRAINING=si84] [SETS="dev eval"]
# Enrolment 1 is one sentence of about 3 s; 6, 8 and 100 are seconds.
TRAINING ?= si284
NAME = wsj$(if $(filter-out si284,$(TRAINING)),-$(TRAINING))
TITLE = WSJ, trained on $(TRAINING)
$(foreach name,CORPUS CMUDICT,$(if $($(name)),,$(error Give $(name)=...; see recipes/wsj/Makefile)))
TRAIN = $(DATA)/train_$(TRAINING)
SETS ?= dev eval
PAPERS_FRONT_END ?= 1
AMOUNTS ?= 1 6 8 100
TRI_OPTIONS ?= --num-leaves=2000 --num-gaussians=10000 --num-iters=12 --realign-every=4
LDA_OPTIONS ?= --dim=39 $(if $(filter si84,$(TRAINING)),--num-leaves=2500 --num-gaussians=15000,--num-leaves=5967 --num-gaussians=32754)
POOL_OPTIONS ?= --gaussians-per-state=94
SYSTEM_OPTIONS ?= --max-ngrams=2000000 --beam=13 --max-active=7000
# As in Kaldi's scoring, a recognised noise or unknown word is no error.
EVALUATE_OPTIONS = '--equivalent=<UNK>=<NOISE>=<eps>'
REPORT_OPTIONS = $(EVALUATE_OPTIONS)

# The paper's front end has VTLN throughout. A row with our `sat` is also run with the paper's, `sat-paper`.
TABLE_2 ?= nmf nmf-40 fmllr nmf-ge sat+nmf sat+nmf-40 sat+nmf-common sat+fmllr sat+eigenvoice-paper sat+eigenvoice-paper-40 \
	sat+fmllr+nmf sat+eigenvoice-paper+nmf sat+eigenvoice-paper-40+nmf-40

# SET/ENROL/METHOD; see speaker.mk.
with_papers_sat = $(foreach m,$1,$(sort $m $(patsubst sat,sat-paper,$(m:sat+%=sat-paper+%))))
ENROLLED = default vtln $(addprefix vtln+,$(call with_papers_sat,sat $(TABLE_2)))
SELF_ADAPTED = default $(addprefix vtln+,$(call with_papers_sat,sat+nmf nmf-ge+drop30 sat+nmf+drop30))
ROWS = $(foreach s,$(SETS),$s/0/si $s/0/lda-mllt $(if $(PAPERS_FRONT_END),$s/0/bands-mida))
ROWS += $(foreach s,$(SETS),$(foreach m,$(ENROLLED),$(AMOUNTS:%=$s/%/$m)) $(SELF_ADAPTED:%=$s/all/%))
# Figure 6.
CURVE_SECONDS ?= 0.1 0.5 2 8
CURVE = $(foreach m,vtln+sat-paper+nmf vtln+nmf-ge,$(foreach t,$(CURVE_SECONDS),$(addprefix $m/$ts,1 2 3)))
ROWS += $(addprefix $(lastword $(SETS))/100/,$(CURVE))
# Our best system, beside the papers'. Its settings are those of the LibriSpeech recipe.
BEST_OPTIONS ?= --refine=true
BEST_LEARN_OPTIONS ?= --plan=vtln+sat+basis-fmllr+weight-subspace --learn=vtln.regrow=false --learn=sat.mmi_iters=4
ROWS += $(if $(PAPERS_FRONT_END),$(foreach s,$(SETS),$(patsubst %,$s/%/best,0 $(AMOUNTS) all)))

include $(dir $(lastword $(MAKEFILE_LIST)))../speaker.mk

# ---- data
$(DATA)/lexicon.txt $(DATA)/lm.arpa &:
	$(RUN) $(SPKADAPT) prepare-corpus $(ONE_JOB) --cmudict='$(CMUDICT)' $(PREPARE_OPTIONS) wsj $(CORPUS) $(DATA)
