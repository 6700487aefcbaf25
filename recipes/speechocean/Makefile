# speechocean762: 125 training speakers, half of them children. Settings were chosen on dev.
# FULL=1 (`make speechocean-full`) adds the rows of every other method.
NAME = speechocean
TITLE = speechocean762
SETS ?= dev eval
LAST_SET ?= $(lastword $(SETS))
TRI_OPTIONS ?= --num-leaves=800 --num-gaussians=6000 --num-iters=12 --realign-every=4
LDA_OPTIONS ?= --num-leaves=1000 --num-gaussians=12000 --perturb=0.08 --min-leaf-count=300
POOL_OPTIONS ?= --perturb=0.08 --weight-prior=300
SIL_PROB ?= 0.22
SYSTEM_OPTIONS ?= --lang=$(EXP)/weighted-lang --decode-mbr=true --refine=true --unsupervised-rounds=2 \
	--acoustic-scale=0.077 --word-ins-penalty=1 --beam=11 --max-active=2000 --lattice-beam=7
# Even from one utterance the chain has a transform, since that is what each decoded utterance refines.
UNWEIGHTED = vtln+sat+basis-fmllr+eigenvoice
PLAN ?= eigenvoice+weight-subspace,0.5:$(UNWEIGHTED)+weight-subspace,20:$(UNWEIGHTED)+weight-subspace+fmllr
# The rest of what learn-bases prepares without a plan.
OTHER_CHAINS = vtln+sat+eigenvoice+weight-subspace vtln+sat+eigenvoice+nmf $(UNWEIGHTED)+nmf
# Only the default's adaptive model has MMI, so that other rows differ from si in their methods alone.
LEARN_OPTIONS ?= --learn=vtln.regrow=false --learn=sat.mmi_iters=4
ROW_LEARN_OPTIONS ?= $(filter-out --learn=sat.mmi_iters=%,$(LEARN_OPTIONS))
# Those rows and si also decode plainly, in half the time; 0/default is the default's unadapted baseline.
PLAIN = --decode-mbr=false --refine=false --unsupervised-rounds=1 --lattice-beam=5
EVALUATE_OPTIONS ?= $(if $(filter default% $(UNWEIGHTED),$(method)),,$(PLAIN))
PAIRS = 0/si,1/default 0/default,1/default 1/$(UNWEIGHTED),1/default
SECTIONS = $(EXP)/nmf.html

# SET/ENROL/METHOD; see speaker.mk.
ROWS = $(SETS:%=%/0/lda-mllt) $(SETS:%=%/0/si)
ROWS += $(foreach s,$(SETS),$s/0/default $s/1/default $s/5/default $s/all/default)
ROWS += $(foreach s,$(SETS),$s/1/nmf $s/1/eigenvoice+nmf $s/1/vtln+sat+eigenvoice $s/1/$(UNWEIGHTED))
ROWS += $(foreach t,0.25s 0.5s 1s 2s 4s 8s,$(addprefix $(LAST_SET)/5/default/$t,1 2 3))

ifdef FULL
MAIN_METHODS = nmf eigenvoice+nmf vtln+sat+eigenvoice
OTHER_METHODS = nmf-ge fmllr fmllr-block fmllr-diag fmllr-offset basis-fmllr fmllr+nmf \
	mllr mllr-block mllr-diag mllr-var mllr+full-variance map mllr+map vtln \
	sat+fmllr sat+basis-fmllr sat+nmf sat+fmllr+nmf mllr-sat+mllr mllr-sat-inverse+mllr eigenvoice
EIGENVOICES = eigenvoice-paper eigenvoice-ml eigenvoice-robust kev kev-robust ekev ekev-robust ekev-si rsw rsw-clusters
ROWS += $(foreach s,$(SETS),$(foreach m,$(MAIN_METHODS),$s/5/$m $s/all/$m))
ROWS += $(foreach s,$(SETS),$s/5/$(UNWEIGHTED) $s/all/$(UNWEIGHTED))
ROWS += $(foreach s,$(SETS),$(foreach m,$(OTHER_METHODS),$s/1/$m $s/5/$m $s/all/$m))
ROWS += $(foreach s,$(LAST_SET),$(foreach m,$(EIGENVOICES),$s/1/$m $s/5/$m))
ROWS += $(SETS:%=%/all/sat+fmllr+drop30)
ROWS += $(foreach s,$(SETS),$s/all/default+incremental $s/all/mllr-sat+mllr+incremental)
endif

include $(dir $(lastword $(MAKEFILE_LIST)))../speaker.mk

# ---- data
SOURCE = $(or $(CORPUS),$(wildcard $(SPKADAPT_DATA)/corpora/speechocean762),$(EXP)/downloads/speechocean)
$(DATA)/lexicon.txt $(DATA)/lm.arpa &: | $(if $(CORPUS),,$(SOURCE))
	$(RUN) $(SPKADAPT) prepare-corpus --num-threads=$(STAGE_THREADS) speechocean '$(SOURCE)' $(DATA)

# ---- results: the report's section on NMF's latent speakers.
$(EXP)/nmf.html: $(EXP)/learnt/nmf
	$(RUN) $(SPKADAPT) analyse-nmf $(ONE_JOB) $(SYSTEM) $(SETS:%=$(DATA)/%) $@
