# What earlier commands found out about the caches: a file of lines, each a time and a fact.

# Fails if there is no private folder to write in. It is not in HOME, which CI steps replace.
load_memory() {
  _memory='' _dated='' _now=''
  for _folder in "${TMPDIR:-/tmp}/cacheproxy-${USER:-${LOGNAME:-$USERNAME}}" \
    "${GIT_DIR:-/dev/null}/cacheproxy"; do
    test -e "$_folder" || mkdir -m 700 "$_folder" 2>/dev/null
    # shellcheck disable=SC3067 # every shell that comes with git has -O
    test -d "$_folder" && test -O "$_folder" && test -w "$_folder" && test ! -L "$_folder" && break
    _folder=''
  done
  test -n "$_folder" || return
  test -s "$_folder/memory" || return 0
  _now=$(date +%s)
  while IFS=' ' read -r _time _fact; do
    case $_time in '' | 0* | *[!0-9]*) continue ;; esac
    test "$_time" -le "$_now" && test $((_now - _time)) -lt "$_retry_after" || continue
    _memory=$_memory$_fact$_nl _dated="$_dated$_time $_fact$_nl"
  done <"$_folder/memory"
}

remembers() {
  case $_nl$_memory in *"$_nl$1$_nl"*) ;; *) return 1 ;; esac
}

# Rewrites the file, which drops what has run out, and keeps what other commands have added.
# Fails if this is no news.
remember() {
  remembers "$1" && return 1
  _before=$_memory
  load_memory
  remembers "$1" && _news='' || _news=1
  _memory=$_before$1$_nl
  test -n "$_news" || return
  printf '%s\n' "$_dated${_now:-$(date +%s)} $1" 2>/dev/null >"$_folder/memory" || true
}
