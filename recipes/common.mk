# Rules that every recipe shares. A recipe sets NAME, includes this file, says how $(DATA) is made,
# and lists its rows. Then `make -f recipes/NAME/Makefile` leaves $(EXP)/system, results.tsv and report.html.
#
#   EXP      where everything goes
#   RUN      what each job is started through, such as `srun -n1`
#   JOBS     shards by speaker in each pass of training and in each row
#   THREADS  threads of each job

EXP ?= exp/$(NAME)
SPKADAPT ?= spkadapt
RUN ?=
JOBS ?= $(if $(RUN),4,1)
CORES := $(shell n=$$(nproc 2>/dev/null || getconf _NPROCESSORS_ONLN); echo $$((n < 8 ? n : 8)))
THREADS ?= $(if $(RUN)$(filter-out 1,$(JOBS))$(filter -j%,$(MAKEFLAGS)),1,$(CORES))

DATA = $(EXP)/data
TRAIN ?= $(DATA)/train
LEXICON ?= $(DATA)/lexicon.txt
LM ?= $(DATA)/lm.arpa
SYSTEM = $(EXP)/system
TITLE ?= $(NAME)
export SPKADAPT_FEATURE_CACHE ?= $(abspath $(EXP))/feature-cache

ONE_JOB = --num-threads=$(THREADS)
SHARDED = $(ONE_JOB) --num-jobs=$(JOBS) $(if $(RUN),--run='$(RUN)')
SHARDS := $(shell seq $(JOBS))

.DEFAULT_GOAL := all
.SUFFIXES:
.PHONY: all system
all: $(EXP)/results.tsv
	@awk -F'\t' '{ printf "%-44s %-6s %-11s %6s\n", $$1, $$2, $$3, $$4 }' $<
system: $(EXP)/bases.done

# $(call corpus,NAME,FOLDER): CORPUS if it is given, else FOLDER of $SPKADAPT_DATA/corpora, else a download.
corpus = $(or $(CORPUS),$(wildcard $(SPKADAPT_DATA)/corpora/$2),$(EXP)/downloads/$1)
$(EXP)/downloads/%:
	$(SPKADAPT) download-corpus $* $@

# Training. Each stage is a directory that appears whole, so its system.json stands for it.
$(EXP)/lang/words.txt: $(LEXICON)
	$(SPKADAPT) prepare-lang $(LANG_OPTIONS) '$<' $(@D)
$(EXP)/mono/system.json: $(EXP)/lang/words.txt
	$(SPKADAPT) train-mono $(SHARDED) $(FRONT_END) $(MONO_OPTIONS) '$(TRAIN)' $(<D) $(@D)
$(EXP)/tri/system.json: $(EXP)/mono/system.json
	$(SPKADAPT) train-deltas $(SHARDED) $(TRI_OPTIONS) '$(TRAIN)' $(<D) $(@D)
$(EXP)/lda-mllt/system.json: $(EXP)/tri/system.json
	$(SPKADAPT) train-lda-mllt $(SHARDED) $(LDA_OPTIONS) '$(TRAIN)' $(<D) $(@D)
$(EXP)/pool/system.json: $(EXP)/lda-mllt/system.json
	$(SPKADAPT) train-pool $(SHARDED) $(POOL_OPTIONS) '$(TRAIN)' $(<D) $(@D)

MAKE_SYSTEM = $(RUN) $(SPKADAPT) make-system $(SYSTEM_OPTIONS) $(<D) '$(LM)' $(@D)
$(EXP)/stages/%/HCLG.fst: $(EXP)/%/system.json $(LM)
	$(MAKE_SYSTEM)
$(SYSTEM)/HCLG.fst: $(EXP)/pool/system.json $(LM)
	$(MAKE_SYSTEM)

# learn-bases keeps what the system has already, so these rules resume too.
LEARN = $(SPKADAPT) learn-bases $(SHARDED) $(LEARN_OPTIONS)
$(EXP)/bases.done: $(SYSTEM)/HCLG.fst
	$(LEARN) $(if $(PLAN),--plan=$(PLAN)) '$(TRAIN)' $(SYSTEM)
	@touch $@

# $(call row,METHOD,ENROL,SET,SYSTEM,OPTIONS,PREREQUISITES[,VARIANT]) adds one job a shard.
ROWS :=
define row_rules
ROWS += $(SHARDS:%=$(EXP)/rows/$3/$2/$1$7/%of$(JOBS).json)
$(SHARDS:%=$(EXP)/rows/$3/$2/$1$7/%of$(JOBS).json): $(EXP)/rows/$3/$2/$1$7/%of$(JOBS).json: $4/HCLG.fst $6
	@mkdir -p $$(@D)
	$$(RUN) $$(SPKADAPT) evaluate $$(ONE_JOB) --label=$1,$2,$3 --shard=$$*/$(JOBS) $5 $4 '$(call data_of,$3)' $$@
endef
row = $(eval $(row_rules))
data_of = $(or $(DIR_$1),$(DATA)/$1)
enrol_with = --enrol='$(if $(filter all,$1),all,$(call data_of,$2_enrol$1))'
bases_of = $(if $(filter default,$1),$(EXP)/bases.done,$(EXP)/learnt/$1)

# $(call stage_rows,STAGES,SETS) and $(call si_rows,SETS): unadapted systems.
stage_rows = $(foreach s,$2,$(foreach m,$1,$(call row,$m,0,$s,$(EXP)/stages/$m,--method=si)))
si_rows = $(foreach s,$1,$(call row,si,0,$s,$(SYSTEM),--method=si))

# $(call method_rows,CHAINS,ENROLMENTS,SETS[,SUFFIX,OPTIONS]). Rows of `all` share their first pass, but for `default`.
method_rows = $(eval CHAINS += $(filter-out default,$1))$(foreach s,$3,$(foreach m,$1,$(foreach e,$2,\
	$(call method_row,$m,$e,$s,$4,$5,$(if $(filter all,$e),$(if $(filter-out default,$m),$(EXP)/first-pass/$s.lat))))))
method_row = $(call row,$1$4,$2,$3,$(SYSTEM),--method=$1 $5 $(call enrol_with,$2,$3) $(6:%=--first-pass=ark:%),$(call bases_of,$1) $6)
$(EXP)/first-pass/%.lat: $(SYSTEM)/HCLG.fst
	@mkdir -p $(@D)
	$(RUN) $(SPKADAPT) transcribe $(ONE_JOB) --self-adaptation=none --lattices=ark:$@ $(SYSTEM) '$(call data_of,$*)' >/dev/null

# $(call incremental_rows,CHAINS,SETS)
incremental_rows = $(eval CHAINS += $(filter-out default,$1))$(foreach s,$2,$(foreach m,$1,\
	$(call row,$m+incremental,all,$s,$(SYSTEM),--method=$m --enrol=incremental,$(call bases_of,$m))))

# $(call curve_rows,CHAINS,SECONDS,DRAWS,SET,ENROL): the points of the enrolment curve.
curve_rows = $(foreach m,$1,$(foreach t,$2,$(foreach d,$3,\
	$(call row,$m,$5,$4,$(SYSTEM),--method=$m $(call enrol_with,$5,$4) --seconds=$t --draw=$d,$(call bases_of,$m),/$ts$d))))

# $(call report) comes last. One command learns all the rows' bases, since chains share them.
define report_rules
$(sort $(CHAINS:%=$(EXP)/learnt/%) $(EXP)/learnt/si) &: $(EXP)/bases.done
	$$(LEARN) --method=si $(patsubst %,--method=%,$(sort $(CHAINS))) '$$(TRAIN)' $$(SYSTEM)
	@mkdir -p $(EXP)/learnt && for chain in si $(sort $(CHAINS)); do \
		[ $(EXP)/learnt/$$$$chain -nt $$< ] || touch $(EXP)/learnt/$$$$chain; done
$(EXP)/results.tsv: $(ROWS) $(SECTIONS) $(EXP)/bases.done
	@echo $$(SPKADAPT) report $$(REPORT_OPTIONS) ... $(EXP)
	@$$(SPKADAPT) report --title='$$(TITLE)' $$(REPORT_OPTIONS) $(SECTIONS:%=--section=%) $(ROWS) $(EXP)
endef
report = $(eval $(report_rules))
