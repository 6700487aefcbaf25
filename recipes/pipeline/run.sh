#!/usr/bin/env bash
# The toolkit in one script: train a recogniser, adapt it to speakers whom it has never heard, without
# their transcripts, and print the word error rate (WER) before and after. Small commands pass Kaldi archives.
#
#   CORPUS     AN4's folder; by default $SPKADAPT_DATA/corpora/an4, and without that the speech is synthetic
#   EXP        where everything goes; by default exp/pipeline
#   TUNE=1     score speakers held out of AN4's training set, and leave its test set alone
#   SYNTHESIS  options of synthesise-corpus, such as --train-speakers=20
set -euo pipefail
unset CDPATH
PATH=$PATH:$(cd "$(dirname "$0")/../.." && pwd)/.venv/bin # In a checkout, `make install` is enough.

# Prepare the data directories, the lexicon and the language model. No speaker is in both sets.
exp=${EXP:-exp/pipeline} train=data/train test=data/test
an4=${CORPUS:-${SPKADAPT_DATA:+$SPKADAPT_DATA/corpora/an4}}
if [[ -n ${CORPUS:-} || -d $an4 ]]; then
    spkadapt prepare-corpus an4 "$an4" "$exp/data"
    if [[ -n ${TUNE:-} ]]; then train=data/train_fit test=data/train_held; fi
else
    spkadapt synthesise-corpus ${SYNTHESIS:-} "$exp/data"
fi
cd "$exp"
spkadapt prepare-lang data/lexicon.txt lang
silence=$(cat lang/phones/silence.csl)

# Parametric histogram equalisation (pHEQ) maps every utterance's spectra to those of the training speech.
spkadapt pheq-train $train pheq.target
printf '%s\n' --denoise=pheq --pheq-target=pheq.target --tracker=rangachari --tracker-headroom-db=2 \
    --use-energy=false > mfcc.conf

# Train the speaker-independent model: monophones, triphones with LDA and MLLT, and then tied mixtures.
export SPKADAPT_FEATURE_CACHE=$PWD/feature-cache
spkadapt train-mono --config=mfcc.conf --num-gaussians=300 --num-iters=10 $train lang mono
spkadapt train-lda-mllt --num-leaves=300 --num-gaussians=1500 --num-iters=12 --realign-every=4 $train mono tri
spkadapt train-pool --gaussians-per-state=32 --weight-prior=300 $train tri si
spkadapt mkgraph lang data/lm.arpa si/tree si/final.mdl HCLG.fst

# Write the features that this model takes: pHEQ cepstra, less the speaker's mean, spliced and projected.
features() {
    spkadapt compute-mfcc-feats --config=mfcc.conf "scp:$1/wav.scp" ark:mfcc.ark
    spkadapt compute-cmvn-stats --spk2utt="$1/spk2utt" ark:mfcc.ark ark:cmvn.ark
    spkadapt apply-cmvn --utt2spk="$1/utt2spk" ark:cmvn.ark ark:mfcc.ark ark:- |
        spkadapt splice-feats ark:- ark:- |
        spkadapt transform-feats si/final.mat ark:- "$2"
}
features $train ark:train.feats
features $test ark:test.feats

# Align the training speech to its transcripts. Silence says nothing of a speaker, so it gets no weight.
spkadapt compile-train-graphs --lang=lang si/tree si/final.mdl lang/L.fst ark:$train/text ark:- |
    spkadapt gmm-align-compiled --acoustic-scale=0.1 --self-loop-scale=0.1 --beam=10 --retry-beam=40 \
        si/final.mdl ark:- ark:train.feats ark:- |
    spkadapt ali-to-post ark:- ark:aligned.post
spkadapt weight-silence-post 0 "$silence" si/final.mdl ark:aligned.post ark:train.post

# Speaker-adaptive training (SAT) fits an fMLLR (CMLLR) transform to each speaker and the model to the
# transformed speech, in turn.
cp si/final.mdl sat.mdl
for _ in 1 2 3; do
    spkadapt gmm-est-fmllr --spk2utt=$train/spk2utt sat.mdl ark:train.feats ark:train.post ark:train.fmllr
    spkadapt gmm-acc-stats --adapt=fmllr,ark:train.fmllr --utt2spk=$train/utt2spk \
        sat.mdl ark:train.feats ark:aligned.post sat.acc
    spkadapt gmm-est --variance-prior=10 --weight-prior=100 --remove-low-count-gaussians=false \
        sat.mdl sat.acc sat.mdl
done

# Learn how speakers still differ after that: eigenvoices for the means, and NMF for the mixture weights.
spkadapt acc-speaker-stats --adapt=fmllr,ark:train.fmllr --spk2utt=$train/spk2utt \
    sat.mdl ark:train.feats ark:train.post ark:train.stats
spkadapt eigenvoice-train --silence-phones="$silence" sat.mdl ark:train.stats eigenvoice.basis
spkadapt nmf-train --rank=4 --num-iters=100 --silence-phones="$silence" sat.mdl ark:train.stats nmf.basis

# `decode NAME MODEL [--adapt=...]` recognises the test speech, and writes its words to NAME.txt.
decode() {
    spkadapt gmm-latgen-faster --acoustic-scale=0.085 --lattice-beam=6 --allow-partial --utt2spk=$test/utt2spk \
        "${@:2}" HCLG.fst ark:test.feats "ark:$1.lat" ark,t:- |
        spkadapt int2sym -f 2- lang/words.txt > "$1.txt"
}

# `fit_fmllr NAME` fits each test speaker's transform to that pass, whose lattices stand in for transcripts.
fit_fmllr() {
    spkadapt lattice-to-post --acoustic-scale=0.085 "ark:$1.lat" ark:- |
        spkadapt weight-silence-post 0 "$silence" sat.mdl ark:- ark:test.post
    spkadapt gmm-est-fmllr --spk2utt=$test/spk2utt sat.mdl ark:test.feats ark:test.post ark:test.fmllr
}

# The first pass is unadapted. The second has the SAT model, and transforms that are fitted to the first.
decode unadapted si/final.mdl
fit_fmllr unadapted
decode sat+fmllr sat.mdl --adapt=fmllr,ark:test.fmllr

# For the third, fit the transforms again, and place each speaker among the eigenvoices and the NMF vectors.
fit_fmllr sat+fmllr
spkadapt acc-speaker-stats --adapt=fmllr,ark:test.fmllr --spk2utt=$test/spk2utt \
    sat.mdl ark:test.feats ark:test.post ark:test.stats
spkadapt eigenvoice-est sat.mdl eigenvoice.basis ark:test.stats ark:test.eigenvoice
spkadapt nmf-est sat.mdl nmf.basis ark:test.stats ark:test.nmf
decode sat+fmllr+eigenvoice+nmf sat.mdl --adapt=fmllr,ark:test.fmllr \
    --adapt=eigenvoice,eigenvoice.basis,ark:test.eigenvoice --adapt=nmf,nmf.basis,ark:test.nmf

# Only now are the test transcripts read. AN4's words O and OH sound the same, so they count as one.
for pass in unadapted sat+fmllr sat+fmllr+eigenvoice+nmf; do
    spkadapt compute-wer --verbose=-1 --equivalent=O=OH ark:$test/text ark:$pass.txt > $pass.wer
    printf '%-26s%s\n' $pass "$(head -1 $pass.wer)"
done
