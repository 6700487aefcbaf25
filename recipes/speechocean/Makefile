# speechocean762: 125 training speakers, half of them children. Settings were chosen on dev.
# FULL=1 (`make speechocean-full`) adds the rows of every other method.
NAME = speechocean
TITLE = speechocean762
SETS ?= dev eval
LAST_SET ?= $(lastword $(SETS))
TRI_OPTIONS ?= --num-leaves=800 --num-gaussians=6000 --num-iters=12 --realign-every=4
LDA_OPTIONS ?= --num-leaves=1000 --num-gaussians=12000 --perturb=0.08 --min-leaf-count=300
POOL_OPTIONS ?= --perturb=0.08 --weight-prior=300
# The search of the Kaldi systems that the results are compared with.
SYSTEM_OPTIONS ?= --acoustic-scale=0.0625 --beam=9 --max-active=1000
include $(dir $(lastword $(MAKEFILE_LIST)))../common.mk

$(DATA)/lexicon.txt $(DATA)/lm.arpa &: | $(if $(CORPUS),,$(call corpus,speechocean,speechocean762))
	$(RUN) $(SPKADAPT) prepare-corpus $(ONE_JOB) speechocean '$(call corpus,speechocean,speechocean762)' $(DATA)

$(call stage_rows,lda-mllt,$(SETS))
$(call si_rows,$(SETS))
$(call method_rows,default,1 5 all,$(SETS))
$(call method_rows,nmf eigenvoice+nmf vtln+sat+eigenvoice,1,$(SETS))
$(call curve_rows,default,0.25 0.5 1 2 4 8,1 2 3,$(LAST_SET),5)

SECTIONS = $(EXP)/nmf.html
$(EXP)/nmf.html: $(EXP)/learnt/nmf
	$(RUN) $(SPKADAPT) analyse-nmf $(ONE_JOB) $(SYSTEM) $(SETS:%=$(DATA)/%) $@

ifdef FULL
$(call method_rows,nmf eigenvoice+nmf vtln+sat+eigenvoice,5 all,$(SETS))
$(call method_rows,vtln+sat+basis-fmllr+eigenvoice,5 all,$(SETS))
$(call method_rows,\
	nmf-ge fmllr fmllr-block fmllr-diag fmllr-offset basis-fmllr fmllr+nmf \
	mllr mllr-block mllr-diag mllr-var map mllr+map vtln \
	sat+fmllr sat+basis-fmllr sat+nmf sat+fmllr+nmf mllr-sat+mllr mllr-sat-inverse+mllr eigenvoice,1 5 all,$(SETS))
$(call method_rows,\
	eigenvoice-paper eigenvoice-ml eigenvoice-robust kev kev-robust ekev ekev-robust ekev-si rsw rsw-clusters,1 5,$(LAST_SET))
$(call method_rows,sat+fmllr,all,$(SETS),+drop30,--drop-words=0.3 --lattice-posteriors=false)
$(call incremental_rows,default mllr-sat+mllr,$(SETS))
endif
$(call report)
