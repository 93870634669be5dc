# What earlier commands found out about the caches: a file of lines, each a time and a fact.

# Fails if there is no private folder to write in. It is not in HOME, which CI steps replace.
load_memory() {
  memory='' dated='' now=''
  for folder in "${TMPDIR:-/tmp}/cacheproxy-${USER:-${LOGNAME:-$USERNAME}}" \
    "${GIT_DIR:-/dev/null}/cacheproxy"; do
    test -e "$folder" || mkdir -m 700 "$folder" 2>/dev/null
    # shellcheck disable=SC3067 # every shell that comes with git has -O
    test -d "$folder" && test -O "$folder" && test -w "$folder" && test ! -L "$folder" && break
    folder=''
  done
  test -n "$folder" || return
  test -s "$folder/memory" || return 0
  now=$(date +%s)
  while IFS=' ' read -r time fact; do
    case $time in '' | 0* | *[!0-9]*) continue ;; esac
    test "$time" -le "$now" && test $((now - time)) -lt "$retry_after" || continue
    memory=$memory$fact$nl dated="$dated$time $fact$nl"
  done <"$folder/memory"
}

remembers() {
  case $nl$memory in *"$nl$1$nl"*) ;; *) return 1 ;; esac
}

# Rewrites the file, which drops what has run out, and keeps what other commands have added.
remember() {
  known=$memory
  load_memory
  printf '%s\n' "$dated${now:-$(date +%s)} $1" 2>/dev/null >"$folder/memory"
  memory=$known$1$nl
}
