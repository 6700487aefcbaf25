# Rows of speaker adaptation, on top of common.mk. A recipe sets NAME and ROWS, includes this file, and says
# how $(DATA) is made. A row's name chooses its rule:
#
#   test/0/si  test/0/tri       unadapted: the system, or an earlier stage of it
#   test/0/default              the system unadapted too, for a recipe whose EVALUATE_OPTIONS set si apart
#   test/0/sat                  the adaptively trained model, under the transform that all speakers share
#   test/5/sat+fmllr            supervised, on the transcribed speech in $(DATA)/test_enrol5
#   test/5/default/0.5s2        the same on 0.5 s of it, in random draw 2: a point of the enrolment curve
#   test/5/best                 `default` with our own front end, where the system has the papers'
#   test/all/nmf                unsupervised, on the scored speech without its transcripts
#   test/all/nmf+drop30         the same without the least confident 30% of the words
#   test/all/nmf+incremental    incremental adaptation: each utterance is decoded with a fit to the earlier ones

ROW_METHODS = $(foreach row,$(ROWS),$(if $(findstring /0/,$(row:%/0/sat=%)),,$(word 3,$(subst /, ,$(row)))))
CHAINS = $(sort $(OTHER_CHAINS) $(filter-out default best,$(subst +drop30,,$(ROW_METHODS:+incremental=))))
# The stages follow one another, so even under -j each may have all the cores.
STAGE_THREADS ?= $(if $(RUN)$(filter-out 1,$(JOBS))$(filter-out file,$(origin THREADS)),$(THREADS),$(CORES))
include $(dir $(lastword $(MAKEFILE_LIST)))common.mk

BEST = $(sort $(foreach name,$(ROW_SHARDS),$(if $(findstring /best/,$(name)),$(name))))
OF_SYSTEM = $(filter-out $(BEST),$(ROW_SHARDS))
UNADAPTED = $(sort $(foreach name,$(OF_SYSTEM),$(if $(findstring /0/,$(name)),$(name))))
UNSUPERVISED = $(sort $(foreach name,$(OF_SYSTEM),$(if $(findstring /all/,$(name)),$(name))))
SUPERVISED = $(sort $(filter-out $(UNADAPTED) $(UNSUPERVISED),$(OF_SYSTEM)))
CANONICAL = $(foreach name,$(UNADAPTED),$(if $(findstring /0/sat/,$(name)),$(name)))
STAGES = $(filter-out $(CANONICAL),$(UNADAPTED))
INCREMENTAL = $(foreach name,$(UNSUPERVISED),$(if $(findstring +incremental/,$(name)),$(name)))
BATCH = $(filter-out $(INCREMENTAL),$(UNSUPERVISED))

# DIR_test=... puts the set `test` elsewhere than in $(DATA).
set_dir = $(or $(DIR_$(set)),$(DATA)/$(set))
enrol_dir = $(or $(DIR_$(set)_enrol$(enrol)),$(DATA)/$(set)_enrol$(enrol))
chain = $(subst +drop30,,$(method:+incremental=))
bases = $(if $(filter default,$(chain)),$(EXP)/bases.done,$(EXP)/learnt/$(chain))
dropping = $(if $(findstring +drop30,$(method)),--drop-words=0.3 --lattice-posteriors=false)

# ---- Unadapted rows
unadapted_system = $(if $(filter si default,$(method)),$(SYSTEM),$(EXP)/stages/$(method))
$(STAGES:%=$(EXP)/rows/%.json): $(EXP)/rows/%.json: $$(unadapted_system)/HCLG.fst
	@mkdir -p $(@D)
	$(RUN) $(SPKADAPT) evaluate $(ROW_OPTIONS) --method=si $(unadapted_system) '$(set_dir)' $@

$(CANONICAL:%=$(EXP)/rows/%.json): $(EXP)/rows/%.json: $(SYSTEM)/HCLG.fst $$(bases)
	@mkdir -p $(@D)
	$(RUN) $(SPKADAPT) evaluate $(ROW_OPTIONS) --method=$(chain) $(SYSTEM) '$(set_dir)' $@

# ---- Supervised rows. A point of the curve has one more folder, such as 0.5s2.
point = $(subst s, ,$(word 4,$(subst /, ,$(*D))))
curve_point = $(if $(point),--seconds=$(word 1,$(point)) --draw=$(word 2,$(point)))
$(SUPERVISED:%=$(EXP)/rows/%.json): $(EXP)/rows/%.json: $(SYSTEM)/HCLG.fst $$(bases)
	@mkdir -p $(@D)
	$(RUN) $(SPKADAPT) evaluate $(ROW_OPTIONS) --method=$(chain) --enrol='$(enrol_dir)' $(curve_point) \
		$(SYSTEM) '$(set_dir)' $@

# ---- Unsupervised rows. They share a set's first pass, but for `default`, which runs as a user's would.
$(EXP)/first-pass/%.lat: $(SYSTEM)/HCLG.fst
	@mkdir -p $(@D)
	$(RUN) $(SPKADAPT) transcribe $(ONE_JOB) --self-adaptation=none --lattices=ark:$@ $(SYSTEM) '$(set_dir)' >/dev/null

first_pass = $(if $(filter default,$(chain)),,$(EXP)/first-pass/$(set).lat)
$(BATCH:%=$(EXP)/rows/%.json): $(EXP)/rows/%.json: $(SYSTEM)/HCLG.fst $$(bases) $$(first_pass)
	@mkdir -p $(@D)
	$(RUN) $(SPKADAPT) evaluate $(ROW_OPTIONS) --method=$(chain) $(dropping) --enrol=all \
		$(first_pass:%=--first-pass=ark:%) $(SYSTEM) '$(set_dir)' $@

# ---- Incremental rows
$(INCREMENTAL:%=$(EXP)/rows/%.json): $(EXP)/rows/%.json: $(SYSTEM)/HCLG.fst $$(bases)
	@mkdir -p $(@D)
	$(RUN) $(SPKADAPT) evaluate $(ROW_OPTIONS) --method=$(chain) --enrol=incremental $(SYSTEM) '$(set_dir)' $@

# ---- Rows of our best system
$(EXP)/best-pool/system.json: $(EXP)/lda-mllt/system.json
	$(SPKADAPT) train-pool $(SHARDED) $(POOL_OPTIONS) '$(TRAIN)' $(<D) $(@D)
$(EXP)/best/HCLG.fst: $(EXP)/best-pool/system.json $(LM) $(WEIGHTED_LANG)
	$(RUN) $(SPKADAPT) make-system $(SYSTEM_OPTIONS) $(BEST_OPTIONS) $(<D) '$(LM)' $(@D)
$(EXP)/best.done: $(EXP)/best/HCLG.fst
	$(SPKADAPT) learn-bases $(SHARDED) $(LEARN_OPTIONS) $(BEST_LEARN_OPTIONS) '$(BASES_TRAIN)' $(<D)
	@touch $@
best_enrolment = $(if $(filter 0,$(enrol)),,--enrol='$(if $(filter all,$(enrol)),all,$(enrol_dir))')
$(BEST:%=$(EXP)/rows/%.json): $(EXP)/rows/%.json: $(EXP)/best.done
	@mkdir -p $(@D)
	$(RUN) $(SPKADAPT) evaluate $(ROW_OPTIONS) $(best_enrolment) $(EXP)/best '$(set_dir)' $@
