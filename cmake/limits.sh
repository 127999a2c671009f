# shellcheck shell=bash
# The cores and memory that this process may use. Tests put /proc and /sys under $system_root.

# The folders of this process's control groups, of version 1 or 2, and of the groups above them. In
# a container, only the topmost may exist.
cgroup_folders() {
  local controllers path folder
  [[ -r ${system_root:-}/proc/self/cgroup ]] || return 0
  while IFS=: read -r _ controllers path; do
    while :; do
      folder=${system_root:-}/sys/fs/cgroup/$controllers$path
      [[ ! -d $folder ]] || echo "$folder"
      [[ $path == /?* ]] || break
      path=${path%/*}
    done
  done <"${system_root:-}/proc/self/cgroup"
}

# Those that it may run on, whatever OpenMP's variables say.
allowed_cores() { env -u OMP_NUM_THREADS -u OMP_THREAD_LIMIT nproc 2>/dev/null || getconf _NPROCESSORS_ONLN; }

# Those that a quota of processor time keeps busy, rounded up.
usable_cores() {
  local cores folder quota period
  cores=$(allowed_cores)
  while read -r folder; do
    read -r -d '' quota period < <(cat "$folder"/cpu.{max,cfs_quota_us,cfs_period_us} 2>/dev/null) || true
    if [[ $quota =~ ^[0-9]+$ && $period =~ ^[1-9][0-9]*$ ]] && ((quota < cores * period)); then
      cores=$(((quota + period - 1) / period))
    fi
  done < <(cgroup_folders)
  echo "$cores"
}

# In MB. Where nothing tells, there is enough.
usable_memory() {
  local folder
  {
    awk '/^MemTotal/ {printf "%.0f\n", $2 * 1024}' "${system_root:-}/proc/meminfo" || true
    while read -r folder; do
      cat "$folder"/memory.{max,high,limit_in_bytes} || true
    done < <(cgroup_folders)
  } 2>/dev/null | awk 'BEGIN {least = 1e15} /^[0-9]+$/ && $1 < least {least = $1} END {printf "%d\n", least / 1e6}'
}

# One compiler for each core, but no more than fit into memory at 3 GB each.
job_count() {
  local cores fit
  cores=$(usable_cores)
  fit=$(($(usable_memory) / 3000))
  echo "${SNN_JOBS:-$((fit < 1 ? 1 : fit < cores ? fit : cores))}"
}
