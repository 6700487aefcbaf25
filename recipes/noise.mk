# The systems that the noise recipes compare, and their rows, on top of common.mk. Each is $(EXP)/systems/METHOD,
# the clean-trained baseline `si` among them, and $(EXP)/system is the one that they recommend.
#
# A recipe sets these, includes this file, and says how $(DATA), $(MULTI) and $(EXP)/noisy/SET are made:
#   ROWS          as SET/0/METHOD, or SET/all/METHOD for a method that adapts to the speaker
#   MULTI         the multi-noise training data
#   HIGH_SNR      if there is any: the clean speech with a copy at 20-30 dB
#   WEIGHTS_BASE  the multi-noise system that gets noise-dependent weights
#   SPECTROGRAMS  the sets that the report shows before and after pHEQ
SYSTEMS = $(EXP)/systems
override SYSTEM = $(SYSTEMS)/si
PLAN ?= sat+fmllr
DEFAULT_PLAN ?= sat+basis-fmllr,12:sat+fmllr
SECTIONS = $(EXP)/sections/table.html $(SPECTROGRAMS:%=$(EXP)/sections/%.html)
# Rows of sets named like snr10 are only for the plot.
REPORTED = $(filter-out $(EXP)/rows/snr%,$(ROW_FILES))
# The thesis's claims; those whose rows a recipe has are in comparisons.tsv.
PAIRS = $(addprefix 0/si$(comma)0/,pheq pheq-masked pheq-thesis pheq-thesis-imcra pheq-thesis-oracle multi) 0/multi,0/multi+power-mean \
	$(foreach base,$(WEIGHTED),$(addprefix 0/$(base)+em$(comma)0/$(base)+weights-,oracle ss logmmse network) \
		$(addprefix 0/$(base)$(comma)0/$(base)+noise-type,-oracle -gaussians-oracle))
WEIGHTED = $(sort $(WEIGHTS_BASE) multi-thesis)
include $(dir $(lastword $(MAKEFILE_LIST)))common.mk

.PHONY: front-ends multi vts weights
ROW_SYSTEMS = $(sort $(patsubst pheq-rangachari,pheq,$(notdir $(ROWS))))

# ---- data. A directory in $(EXP)/noisy is made by the recipe, and its wav.scp stands for it.
MULTI_SCP = $(filter $(EXP)/noisy/%,$(MULTI)/wav.scp)
set_dir = $(or $(DIR_$(set)),$(EXP)/noisy/$(set))
set_scp = $(filter $(EXP)/noisy/%,$(set_dir)/wav.scp)
data: $(MULTI_SCP) $(SETS:%=$(EXP)/noisy/%/wav.scp)

# ---- front-ends: triphones, LDA+MLLT and the pool again, on clean speech, with the options FRONT_<name>.
FRONT_ENDS = power-mean heq ss ss-absolute mmse logmmse pheq pheq-imcra pheq-rangachari pheq-masked pheq-oracle \
	pheq-thesis pheq-thesis-imcra pheq-thesis-oracle pheq-thesis-oracle-statics pheq-cepstra
TARGET = $(EXP)/pheq.target
PHEQ = --denoise=pheq --pheq-target=$(TARGET)
THESIS_PHEQ = $(PHEQ) --masking-db=15 --speech-weight=0 --speech-width-db=0 --mean-sharing=0
FRONT_power-mean = --power-mean=0.3
FRONT_heq = --denoise=heq --pheq-target=$(TARGET)
FRONT_ss = --denoise=ss
FRONT_ss-absolute = --denoise=ss --absolute-floor=1e5
FRONT_mmse = --denoise=mmse
FRONT_logmmse = --denoise=logmmse
FRONT_pheq-imcra = $(PHEQ) --masking-db=10
FRONT_pheq-rangachari = $(FRONT_pheq-imcra) --tracker=rangachari --tracker-headroom-db=2
FRONT_pheq = $(FRONT_pheq-rangachari)
FRONT_pheq-masked = $(FRONT_pheq-rangachari) --masking-db=20 --noise-width-db=12 --masking-noise-db=23
FRONT_pheq-oracle = $(FRONT_pheq-imcra) --tracker=oracle
FRONT_pheq-thesis = $(THESIS_PHEQ) --tracker=rangachari
FRONT_pheq-thesis-imcra = $(THESIS_PHEQ) --tracker=imcra
FRONT_pheq-thesis-oracle = $(THESIS_PHEQ) --tracker=oracle
FRONT_pheq-thesis-oracle-statics = $(FRONT_pheq-thesis-oracle) --deltas-from=original
FRONT_pheq-cepstra = $(FRONT_pheq)
has_bands = $(if $(filter %-cepstra,$*),,$(PAPERS_FRONT_END))
front_end = $(if $(has_bands),$(BANDS)) $(FRONT_$(*:multi+%=%))
projection = $(if $(has_bands),$(OF_BANDS) --criterion=mida)
pheq_target = $(findstring $(TARGET),$(front_end))

front-ends: $(patsubst %,$(SYSTEMS)/%/HCLG.fst,$(filter $(FRONT_ENDS),$(ROW_SYSTEMS)))
$(TARGET): $(LEXICON)
	$(RUN) $(SPKADAPT) pheq-train $(ONE_JOB) '$(TRAIN)' $@

WORK = $(EXP)/training
$(FRONT_ENDS:%=$(WORK)/%/tri/system.json): $(WORK)/%/tri/system.json: $(EXP)/tri/system.json $$(pheq_target)
	$(SPKADAPT) train-front-end $(SEEDED) $(front_end) $(TRI_OPTIONS) '$(TRAIN)' $(<D) $(@D)
$(FRONT_ENDS:%=$(WORK)/%/lda-mllt/system.json): %/lda-mllt/system.json: %/tri/system.json
	$(SPKADAPT) train-lda-mllt $(SEEDED) $(LDA_OPTIONS) $(projection) '$(TRAIN)' $(<D) $(@D)
$(FRONT_ENDS:%=$(WORK)/%/pool/system.json): %/pool/system.json: %/lda-mllt/system.json
	$(SPKADAPT) train-pool $(SHARDED) $(POOL_OPTIONS) '$(TRAIN)' $(<D) $(@D)
$(FRONT_ENDS:%=$(SYSTEMS)/%/HCLG.fst): $(SYSTEMS)/%/HCLG.fst: $(WORK)/%/pool/system.json $(LM)
	$(RUN) $(SPKADAPT) make-system $(SYSTEM_OPTIONS) $(<D) '$(LM)' $(@D)
$(FRONT_ENDS:%=$(WORK)/%/sat.done): $(WORK)/%/sat.done: $(SYSTEMS)/%/HCLG.fst
	$(SPKADAPT) learn-bases $(SHARDED) $(LEARN_OPTIONS) --method=sat+fmllr '$(TRAIN)' $(<D)
	@touch $@

# ---- multi: multi-condition training, the same stages on noisy speech with sizes of their own.
MULTIS = multi $(FRONT_ENDS:%=multi+%)
multi: $(patsubst %,$(SYSTEMS)/%/HCLG.fst,$(filter $(MULTIS) multi-thesis,$(ROW_SYSTEMS)))
$(MULTIS:%=$(WORK)/%/tri/system.json): $(WORK)/%/tri/system.json: $(EXP)/tri/system.json $$(pheq_target) $(MULTI_SCP)
	$(SPKADAPT) train-front-end $(SEEDED) $(front_end) $(MULTI_TRI_OPTIONS) '$(MULTI)' $(<D) $(@D)
$(MULTIS:%=$(WORK)/%/lda-mllt/system.json): %/lda-mllt/system.json: %/tri/system.json
	$(SPKADAPT) train-lda-mllt $(SEEDED) $(MULTI_LDA_OPTIONS) $(projection) '$(MULTI)' $(<D) $(@D)
$(MULTIS:%=$(WORK)/%/pool/system.json): %/pool/system.json: %/lda-mllt/system.json
	$(SPKADAPT) train-pool $(SHARDED) $(MULTI_POOL_OPTIONS) '$(MULTI)' $(<D) $(@D)
$(MULTIS:%=$(SYSTEMS)/%/HCLG.fst): $(SYSTEMS)/%/HCLG.fst: $(WORK)/%/pool/system.json $(LM)
	$(RUN) $(SPKADAPT) make-system $(SYSTEM_OPTIONS) $(<D) '$(LM)' $(@D)
$(MULTIS:%=$(WORK)/%/sat.done): $(WORK)/%/sat.done: $(SYSTEMS)/%/HCLG.fst
	$(SPKADAPT) learn-bases $(SHARDED) $(LEARN_OPTIONS) --method=sat+fmllr '$(MULTI)' $(<D)
	@touch $@

# The thesis's own has its projection and tree from nearly clean speech, and keeps the clean speech's alignments.
HIGH_SNR ?= $(TRAIN)
THESIS = $(WORK)/multi-thesis
$(THESIS)/tri/system.json: $(EXP)/tri/system.json $(filter $(EXP)/noisy/%,$(HIGH_SNR)/wav.scp)
	$(SPKADAPT) train-front-end $(SEEDED) $(if $(PAPERS_FRONT_END),$(BANDS)) $(FRONT_power-mean) $(MULTI_TRI_OPTIONS) \
		'$(HIGH_SNR)' $(<D) $(@D)
$(THESIS)/lda-mllt/system.json: $(THESIS)/tri/system.json
	$(SPKADAPT) train-lda-mllt $(SEEDED) $(MULTI_LDA_OPTIONS) $(projection) '$(HIGH_SNR)' $(<D) $(@D)
$(THESIS)/noisy/system.json: $(THESIS)/lda-mllt/system.json $(MULTI_SCP)
	$(SPKADAPT) train-gaussians $(SEEDED) --align-clean $(filter --num-gaussians=% --num-iters=%,$(MULTI_LDA_OPTIONS)) \
		--realign-every=99 '$(MULTI)' $(<D) $(@D)
$(THESIS)/pool/system.json: $(THESIS)/noisy/system.json
	$(SPKADAPT) train-pool $(SHARDED) --align-clean $(MULTI_POOL_OPTIONS) '$(MULTI)' $(<D) $(@D)
$(SYSTEMS)/multi-thesis/HCLG.fst: $(THESIS)/pool/system.json $(LM)
	$(RUN) $(SPKADAPT) make-system $(SYSTEM_OPTIONS) $(<D) '$(LM)' $(@D)

# ---- vts: VTS and PMC need plain cepstra, so they start from the triphones before LDA.
vts: $(patsubst %,$(SYSTEMS)/%/HCLG.fst,$(filter %vts vts+% %pmc,$(ROW_SYSTEMS)))
$(SYSTEMS)/deltas/HCLG.fst: $(EXP)/tri/system.json $(LM)
	$(RUN) $(SPKADAPT) make-system $(SYSTEM_OPTIONS) $(<D) '$(LM)' $(@D)
$(SYSTEMS)/vts/HCLG.fst: $(SYSTEMS)/deltas/HCLG.fst
	$(RUN) $(SPKADAPT) vts-train $(ONE_JOB) $(VTS_OPTIONS) '$(TRAIN)' $(<D) $(@D)
$(SYSTEMS)/pmc/HCLG.fst: $(SYSTEMS)/vts/HCLG.fst
	$(SPKADAPT) configure-compensation --combination=pmc $(<D) $(@D)
$(SYSTEMS)/dpmc/HCLG.fst: $(SYSTEMS)/vts/HCLG.fst
	$(SPKADAPT) configure-compensation --combination=dpmc $(<D) $(@D)
$(SYSTEMS)/vts+mllr/HCLG.fst: $(SYSTEMS)/vts/HCLG.fst
	$(SPKADAPT) configure-compensation --mllr=after $(<D) $(@D)
$(SYSTEMS)/mllr+vts/HCLG.fst: $(SYSTEMS)/vts/HCLG.fst
	$(SPKADAPT) configure-compensation --mllr=joint $(<D) $(@D)
$(SYSTEMS)/multi+mllr+vts/HCLG.fst: $(SYSTEMS)/mllr+vts/HCLG.fst $(MULTI_SCP)
	$(SPKADAPT) nat-train $(SHARDED) $(NAT_OPTIONS) '$(MULTI)' $(<D) $(@D)

# ---- weights that depend on the noise. +em is their baseline: the same extra passes with a single cluster.
of_weighted = $(WEIGHTED:%=$(SYSTEMS)/%+$1/HCLG.fst)
WEIGHTING = $(SHARDED) $(if $(filter %/multi-thesis,$*),--align-clean)
weights: $(patsubst %,$(SYSTEMS)/%/HCLG.fst,\
	$(filter %+em $(WEIGHTED:=+weights-%) %+tucker-oracle %+noise-type,$(ROW_SYSTEMS)))
$(call of_weighted,em): %+em/HCLG.fst: %/HCLG.fst $(MULTI_SCP)
	$(SPKADAPT) noise-weights-train $(WEIGHTING) $(WEIGHT_OPTIONS) --num-clusters=1 --tracker=none '$(MULTI)' $(<D) $(@D)
$(call of_weighted,weights-oracle): %+weights-oracle/HCLG.fst: %/HCLG.fst $(MULTI_SCP)
	$(SPKADAPT) noise-weights-train $(WEIGHTING) $(WEIGHT_OPTIONS) --deviance=oracle '$(MULTI)' $(<D) $(@D)
$(call of_weighted,weights-ss): %+weights-ss/HCLG.fst: %/HCLG.fst $(MULTI_SCP)
	$(SPKADAPT) noise-weights-train $(WEIGHTING) $(WEIGHT_OPTIONS) --deviance=ss --smoothing=0.1 '$(MULTI)' $(<D) $(@D)
$(call of_weighted,weights-logmmse): %+weights-logmmse/HCLG.fst: %/HCLG.fst $(MULTI_SCP)
	$(SPKADAPT) noise-weights-train $(WEIGHTING) $(WEIGHT_OPTIONS) --deviance=logmmse --smoothing=0.1 '$(MULTI)' $(<D) $(@D)
$(call of_weighted,weights-network): %+weights-network/HCLG.fst: %+weights-oracle/HCLG.fst $(MULTI_SCP)
	$(SPKADAPT) noise-network-train $(SHARDED) $(NETWORK_OPTIONS) '$(MULTI)' $(<D) $(@D)
$(call of_weighted,tucker-oracle): %+tucker-oracle/HCLG.fst: %+weights-oracle/HCLG.fst $(MULTI_SCP)
	$(SPKADAPT) noise-tucker-train $(WEIGHTING) $(TUCKER_OPTIONS) '$(MULTI)' $(<D) $(@D)
$(call of_weighted,noise-type): %+noise-type/HCLG.fst: %/HCLG.fst $(MULTI_SCP)
	$(SPKADAPT) noise-type-train $(WEIGHTING) '$(MULTI)' $(<D) $(@D)
$(call of_weighted,noise-type-gaussians): %+noise-type-gaussians/HCLG.fst: %/HCLG.fst $(MULTI_SCP)
	$(SPKADAPT) noise-type-train $(WEIGHTING) --gaussians '$(MULTI)' $(<D) $(@D)
$(SYSTEMS)/known-%/HCLG.fst: $(SYSTEMS)/$(WEIGHTS_BASE)+noise-type/HCLG.fst
	$(SPKADAPT) configure-compensation --known-noise=$* $(<D) $(@D)
# known/SYSTEM/NOISE is such a system when it is told the noise.
$(SYSTEMS)/known/%/HCLG.fst: $(SYSTEMS)/$$(set)/HCLG.fst
	$(SPKADAPT) configure-compensation --known-noise=$(*F) $(<D) $(@D)

# ---- system: multi+pheq with SAT, set to adapt unsupervised. Beside the papers' front end, `best` is the same on ours.
system: $(EXP)/system.done
$(EXP)/system/HCLG.fst: $(WORK)/multi+pheq/pool/system.json
$(EXP)/best/HCLG.fst: $(WORK)/multi+pheq-cepstra/pool/system.json
$(EXP)/system/HCLG.fst $(EXP)/best/HCLG.fst: $(LM)
	$(RUN) $(SPKADAPT) make-system $(SYSTEM_OPTIONS) --self-adaptation=unsupervised $(DEFAULT_OPTIONS) \
		$(dir $(filter %/pool/system.json,$^)) '$(LM)' $(@D)
$(EXP)/system.done $(EXP)/best.done: %.done: %/HCLG.fst
	$(SPKADAPT) learn-bases $(SHARDED) $(LEARN_OPTIONS) $(DEFAULT_LEARN_OPTIONS) --plan=$(DEFAULT_PLAN) '$(MULTI)' $(<D)
	@touch $@

# ---- rows
RECOMMENDED = $(sort $(foreach name,$(ROW_SHARDS),$(if $(findstring /default/,$(name))$(findstring /best/,$(name)),$(name))))
ADAPTED = $(sort $(foreach name,$(ROW_SHARDS),$(if $(findstring sat+fmllr/,$(name)),$(name))))
AS_TRAINED = $(sort $(filter-out $(RECOMMENDED) $(ADAPTED),$(ROW_SHARDS)))

# The system of the row's name. The noise types' oracles are told the noise, which is the set's name.
# pheq-rangachari is another name for pheq.
told = $(if $(filter $(WEIGHTS_BASE)+noise-type-oracle,$(method)),known-,known/$(method:-oracle=)/)$(set:test=clean)
row_system = $(SYSTEMS)/$(if $(filter %+noise-type-oracle %-gaussians-oracle,$(method)),$(told),$(method:pheq-rangachari=pheq))
$(AS_TRAINED:%=$(EXP)/rows/%.json): $(EXP)/rows/%.json: $$(row_system)/HCLG.fst $$(set_scp)
	@mkdir -p $(@D)
	$(RUN) $(SPKADAPT) evaluate $(ROW_OPTIONS) --method=si $(row_system) '$(set_dir)' $@

# SYSTEM+sat+fmllr, or sat+fmllr alone on the baseline.
sat_system = $(patsubst sat+fmllr,si,$(method:+sat+fmllr=))
sat_done = $(if $(filter si,$(sat_system)),$(EXP)/bases.done,$(WORK)/$(sat_system)/sat.done)
$(ADAPTED:%=$(EXP)/rows/%.json): $(EXP)/rows/%.json: $(SYSTEMS)/$$(sat_system)/HCLG.fst $$(sat_done) $$(set_scp)
	@mkdir -p $(@D)
	$(RUN) $(SPKADAPT) evaluate $(ROW_OPTIONS) --method=sat+fmllr --enrol=all $(SYSTEMS)/$(sat_system) '$(set_dir)' $@

recommended = $(EXP)/$(method:default=system)
$(RECOMMENDED:%=$(EXP)/rows/%.json): $(EXP)/rows/%.json: $$(recommended)/HCLG.fst $$(recommended).done $$(set_scp)
	@mkdir -p $(@D)
	$(RUN) $(SPKADAPT) evaluate $(ROW_OPTIONS) $(recommended) '$(set_dir)' $@

# ---- results: the report's table of all methods and sets, and its spectrograms.
$(EXP)/sections/table.html: $(ROW_FILES)
	@mkdir -p $(@D)
	@echo $(SPKADAPT) tabulate-noise $(SCORING) ... $@
	@$(SPKADAPT) tabulate-noise $(SCORING) $^ $@
$(SPECTROGRAMS:%=$(EXP)/sections/%.html): $(EXP)/sections/%.html: $(SYSTEMS)/pheq/HCLG.fst $$(set_scp)
	@mkdir -p $(@D)
	$(SPKADAPT) plot-denoising --title='Before and after pheq: $*' $(<D) '$(set_dir)' $@
