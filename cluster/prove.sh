#!/usr/bin/env bash
# Reconstruct through a real one-node Slurm and a real mpirun, and check each image against the one
# from a single process. For a disposable Debian machine, as root, with conetomo on the PATH:
#
#   apt-get install slurm-wlm munge openmpi-bin iproute2 && pip install '.[cluster,mpi]'
#   cluster/prove.sh [slurm] [mpi]
#
# It runs in network, host-name and process namespaces of its own. So nothing that it starts can be
# reached from outside, or outlives it.
set -euo pipefail
if [ $$ != 1 ]; then
    exec unshare --net --uts --pid --fork --kill-child --mount-proc bash "$0" "$@"
fi
ip link set lo up
# Slurm resolves no name, not even 127.0.0.1, on a machine that has no other address.
ip address add 127.0.0.2/8 dev lo
hostname localhost

top=$(mktemp -d)
trap 'rm -rf "$top"' EXIT
chmod 755 "$top"
mkdir "$top/a run's folder"
cd "$top/a run's folder"
cat >spec.toml <<END
k = 1
vertices = { shape = "sphere", count = 400 }
axes = { count = 600 }
angles = { count = 100 }
phantom = [{ shape = "gaussian", center = [0.2, -0.3, 0.1], width = 0.15 }]
END
grid=(--size 256 --bounds=-1:1 --quiet)
conetomo simulate spec.toml data.zarr --quiet >/dev/null
conetomo reconstruct data.zarr plain.zarr "${grid[@]}" >/dev/null

same_image() {
    python - "$1" <<END
import sys, xarray
plain, other = (xarray.open_zarr(path).image.values for path in ("plain.zarr", sys.argv[1]))
apart = abs(plain - other).max() / plain.max()
print(f"{sys.argv[1]} differs from the single process's image by {apart:.1e} of its peak")
sys.exit(0 if apart < 2e-3 else 1)
END
}

fails_with() {
    { cat slurm.toml; echo "$1"; } >bad.toml
    timeout 60 conetomo reconstruct data.zarr bad.zarr --cluster bad.toml 2>errors || true
    grep "$2" errors || { cat errors; exit 1; }
}

slurm() {
    mkdir "$top/munge" "$top/state" "$top/spool"
    mungekey --create --keyfile "$top/munge/key"
    munged --force --key-file "$top/munge/key" --socket "$top/munge/socket" \
        --pid-file "$top/munge/pid" --log-file "$top/munge/log" --seed-file "$top/munge/seed"
    export SLURM_CONF=$top/slurm.conf
    cat >"$SLURM_CONF" <<END
ClusterName=proof
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$top/munge/socket
SlurmUser=root
StateSaveLocation=$top/state
SlurmdSpoolDir=$top/spool
SlurmctldPidFile=$top/slurmctld.pid
SlurmdPidFile=$top/slurmd.pid
SlurmctldLogFile=$top/slurmctld.log
SlurmdLogFile=$top/slurmd.log
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=localhost Default=YES State=UP
END
    slurmctld
    slurmd
    timeout 20 bash -c 'until sinfo --noheader | grep -q idle; do sleep 0.5; done' ||
        { tail "$top"/slurm*.log; exit 1; }
    printf '%s\n' 'launcher = "slurm"' 'jobs = 2' 'memory_limit = "1GB"' 'interface = "lo"' >slurm.toml
    conetomo reconstruct data.zarr slurm.zarr "${grid[@]}" --cluster slurm.toml
    same_image slurm.zarr
    grep --no-filename -m 1 "Registered to: *tls://127.0.0.1" slurm-*.out
    timeout 60 bash -c 'while squeue --noheader | grep -q .; do sleep 0.5; done'

    echo "A job that Slurm refuses, and one that fails as it starts, must each end the command:"
    fails_with 'queue = "none"' "refused the job"
    fails_with 'prologue = ["exit 3"]' "jobs have ended"
    scontrol shutdown
}

mpi() {
    printf '%s\n' 'launcher = "mpi"' 'memory_limit = "1GB"' 'interface = "lo"' >mpi.toml
    mpirun --allow-run-as-root --oversubscribe --host 127.0.0.1:4 -np 4 \
        --mca oob_tcp_if_include lo --mca btl self,vader \
        conetomo reconstruct data.zarr mpi.zarr "${grid[@]}" --cluster mpi.toml
    same_image mpi.zarr
}

[ $# -gt 0 ] || set -- slurm mpi
for part in "$@"; do
    case $part in
    slurm | mpi) echo "== $part" && "$part" ;;
    *) echo "There is no part '$part'; there is slurm or mpi." >&2 && exit 2 ;;
    esac
done
