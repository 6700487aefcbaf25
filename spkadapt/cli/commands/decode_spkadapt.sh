#!/usr/bin/env bash
# Stands in for Kaldi's steps/decode_fmllr.sh. Each speaker is enrolled without transcripts, by the methods
# that `spkadapt enrol` chooses, and is then decoded to lattices. Run it where you run Kaldi's scripts.

stage=0
nj=4
cmd=run.pl
num_threads=1
acwt=0.083333
beam=13.0
max_active=7000
lattice_beam=6.0
skip_scoring=false
scoring_opts=
train_data=
method=default
mfcc_config=

echo "$0 $*"
[ -f ./path.sh ] && . ./path.sh
. parse_options.sh || exit 1
set -e

if [ $# -ne 3 ]; then
  cat >&2 <<USAGE
Usage: $0 [options] <graph-dir> <data-dir> <decode-dir>
 e.g.: $0 --train-data data/train exp/tri3b/graph data/test exp/tri3b/decode_test
The model's directory is the one above <decode-dir>. The speech is read from wav.scp.
  --train-data <dir>    Transcribed speakers to learn our methods' bases from. They are learnt once, into
                        <model-dir>/spkadapt, and used from then on. Without them, the method is fMLLR.
  --method <chain>      Other methods than the default, such as sat+eigenvoice.
  --mfcc-config <file>  By default <data-dir>/conf/mfcc.conf, or else conf/mfcc.conf.
As in steps/decode_fmllr.sh: --config --stage --nj --cmd --num-threads --acwt --beam --max-active
  --lattice-beam --skip-scoring --scoring-opts
USAGE
  exit 1
fi

graph=$1 data=$2 dir=${3%/}
model=$(dirname "$dir")
learnt=$model/spkadapt system=$dir/system shards=$data/split$nj
threads=(--num-threads "$num_threads")

for file in "$graph/HCLG.fst" "$data/wav.scp" "$model/final.mdl" "$model/tree"; do
  [ -f "$file" ] || { echo "$0: no such file $file" >&2; exit 1; }
done
for file in "$data/conf/mfcc.conf" conf/mfcc.conf; do
  [ -n "$mfcc_config" ] || [ ! -f "$file" ] || mfcc_config=$file
done
mkdir -p "$dir/log"
split_data.sh "$data" "$nj"
echo "$nj" >"$dir/num_jobs"

import=(spkadapt import-kaldi ${mfcc_config:+"--mfcc-config=$mfcc_config"} "$model" "$graph" "$graph")
# Removes the jobs' files of an earlier run, which may have had more jobs.
remove_numbered() {
  for ((job = 1; ; job++)); do
    [ -e "$dir/$1$job$2" ] || [ "$job" -le "$nj" ] || break
    rm -f "$dir/$1$job$2"
  done
}

if [ "$stage" -le 0 ]; then
  if [ -n "$train_data" ] && [ ! -f "$learnt/done" ]; then
    $cmd "${threads[@]}" "$dir/log/learn_bases.log" \
      "${import[@]}" "$learnt" '&&' spkadapt learn-bases "${threads[@]}" "$train_data" "$learnt"
    touch "$learnt/done"
  fi
  # What an earlier run copied in would pass for the user's edits, and be backed up each time.
  for file in "$learnt/system.json" "$learnt"/bases/*; do
    if cmp -s "$file" "$system/${file#"$learnt"/}"; then rm "$system/${file#"$learnt"/}"; fi
  done
  $cmd "$dir/log/import.log" "${import[@]}" "$system"
  if [ -f "$learnt/done" ]; then
    cp -R "$learnt/bases" "$learnt/system.json" "$system"
  fi
fi

search=("${threads[@]}" "--acoustic-scale=$acwt" "--beam=$beam" "--max-active=$max_active" "--lattice-beam=$lattice_beam")
if [ "$stage" -le 1 ]; then
  remove_numbered profiles. ""
  $cmd "${threads[@]}" JOB=1:"$nj" "$dir/log/enrol.JOB.log" \
    spkadapt enrol "${search[@]}" --unsupervised "--method=$method" "$system" "$shards/JOB" "$dir/profiles.JOB"
fi

if [ "$stage" -le 2 ]; then
  remove_numbered lat. .gz
  $cmd "${threads[@]}" JOB=1:"$nj" "$dir/log/decode.JOB.log" \
    spkadapt transcribe "${search[@]}" "--profiles=$dir/profiles.JOB" "--lattices=ark:$dir/lat.JOB.gz" \
    "$system" "$shards/JOB"
fi

if ! $skip_scoring; then
  [ -x local/score.sh ] || { echo "$0: cannot score, as local/score.sh is missing or not executable" >&2; exit 1; }
  local/score.sh $scoring_opts --cmd "$cmd" "$data" "$graph" "$dir"
fi
