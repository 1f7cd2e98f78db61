# Runs "${command[@]}" in the folder $out, and requeues this job until the run is done.
# An attempt has $limit seconds, and the run stops by itself $margin seconds sooner.

most_fruitless=3

# These would have ranks share cores, or send SLURM's commands to another cluster.
unset OMPI_MCA_rmaps_base_oversubscribe OMPI_MCA_mpi_yield_when_idle SLURM_CLUSTERS

# One task of an array has the number of the whole, so each is named by its index.
job=${SLURM_ARRAY_TASK_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
job=${job:-$SLURM_JOB_ID}

# The run's clock starts late if Python is slow to load, so this script keeps its own.
if [[ -n ${SLURM_JOB_END_TIME:-} ]]; then
    left=$((SLURM_JOB_END_TIME - $(date +%s)))
    limit=$((left < limit ? left : limit))
fi
SECONDS=0
signal_at=$((limit - margin / 2))
abandon_at=$((limit - (margin / 4 < 60 ? margin / 4 : 60)))

# A line that changes with every new checkpoint.
progress() {
    local saved=(00000000 "$out"/checkpoint/[0-9]*/)
    [[ -d ${saved[-1]} ]] || unset 'saved[-1]'
    # A job may be spent on the runs that give its data, or on its error bars.
    local others=("$out"/checkpoint/.data/*/state/[0-9]* "$out"/checkpoint/uncertainty/[0-9]*)
    echo "$(basename "${saved[-1]}")" "${others[@]}" | cksum
}

# Whether this attempt has ended in a way that another would only repeat.
is_final() {
    case $status in
        0 | 2 | 126 | 127) true ;; # Done, bad input, or no such command.
        75) false ;;
        *) [[ ! $out/summary.json -ot $record ]] &&
            grep -qs '^ \{0,2\}"status": "failed"' "$out/summary.json" ;;
    esac
}

# Whether SLURM says that the job is already ending. A controller that does not answer says no.
is_ending() {
    local pause state
    for pause in 0 1 2; do
        ((SECONDS + 15 < limit)) || break
        sleep $pause
        if state=$(timeout 10 squeue --noheader --jobs "$job" --format %T); then
            [[ -n $state && $state != RUNNING && $state != SIGNALING ]]
            return
        fi
    done
    false
}

requeue() {
    local pause
    echo "Requeueing job $job"
    for pause in 0 1 2 4 8 15 30 30 30; do
        sleep $pause
        $cancelled && exit 75
        scontrol requeue "$job" && exit 0
    done
    echo "error: SLURM has not requeued job $job; submit the run again with --resume" >&2
    exit 75
}

# SIGUSR1 asks for a checkpoint and a requeue. SIGTERM comes from scancel, so it asks for no more.
# Both reach the ranks as SIGUSR1, the one signal that mpiexec and srun simply pass on.
cancelled=false must_signal=false
trap 'must_signal=true' USR1
trap 'must_signal=true cancelled=true' TERM

# Attempts are counted as they begin, since one whose node dies has no end.
record=$out/.attempts before=$(progress) fruitless=0
if [[ -e $record ]] && read -r count since <"$record" && [[ $since == "$job $before" ]]; then
    fruitless=$count
fi
echo "$((++fruitless)) $job $before" >"$record"

"${command[@]}" &
launcher=$! late=false
while kill -0 $launcher 2>/dev/null && ((SECONDS < abandon_at)); do
    sleep 0.25 &
    wait $! # A trapped signal ends the wait early.
    if ! $late && ((SECONDS >= signal_at)); then
        late=true must_signal=true
    fi
    if $must_signal; then
        must_signal=false
        kill -USR1 $launcher 2>/dev/null
    fi
done
if kill -0 $launcher 2>/dev/null; then
    echo "The ranks have not stopped, and the time limit is near; the last checkpoint stands."
    status=75
else
    wait $launcher
    status=$?
fi

if is_final || $cancelled; then
    exit $status
fi
if [[ $(progress) == "$before" ]] && ((fruitless >= most_fruitless)); then
    echo "error: $fruitless attempts in a row made no progress, so the job gives up;" \
        "mend any error above, or ask for more time, ranks or memory" >&2
    exit 1
fi
((status == 75)) || echo "The ranks ended with status $status; the last checkpoint stands."
if is_ending; then
    exit 75
fi
requeue
