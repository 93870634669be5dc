# Which caches a URL goes through. The config that this reads is described in helpers.py.
#
# Lists are strings with an item on each line. Every program that is started costs about 1 ms
# for each lazy fetch, so the usual path keeps to the shell's own commands where it can.

_nl=$IFS
# Git for Windows would rewrite arguments that look like paths.
export MSYS_NO_PATHCONV=1

say() {
  printf 'cacheproxy: %s\n' "$*" >&2
}

# Sets `_caches` to those for the URL $1, in the order to ask them, and `_skipped` to those that
# failed a moment ago.
find_route() {
  _prefix='' _caches='' _skipped='' _hidden='' _origin='' _nearest='' _bases='' _retry_after=120 _patience=1
  _ours='' _known=''
  for _line in $_config; do
    _key=${_line%% *}
    case $_key in
    cacheproxy.*.code) ;;
    cacheproxy.*) _ours=$_ours${_line#cacheproxy.}$_nl ;;
    http.* | credential.* | remote.* | url.*) _known=$_known$_line$_nl ;;
    esac
    case $_key in cacheproxy.*.via) _key=${_key#cacheproxy.} _key=${_key%.via} ;; *) continue ;; esac
    case $1/ in "$_key"/*) test ${#_key} -le ${#_prefix} || _prefix=$_key ;; esac
  done
  for _line in $_ours; do
    _value=${_line#* }
    case $_line in
    "$_prefix.via "*) _caches=$_caches$_value$_nl _bases="$_bases ${_value%% *}" ;;
    "$_prefix.except "*) _hidden=$_hidden$_value$_nl ;;
    "$_prefix.origin "*) _origin=$_value ;;
    "$_prefix.nearest true") _nearest=1 ;;
    *" "*[!0-9]* | *" " | *" "0?*) ;;
    "retryafter "*) _retry_after=$_value ;;
    "connecttimeout "*) _patience=$_value ;;
    esac
  done
  _rest=${1#"$_prefix"}
  # Such a path could lead to another origin's prefix on the cache, and take the login along.
  case $_rest/ in */./* | */../* | *//?* | *%2[Ee]*) _caches='' ;; esac
  _folder=''
  test -n "$_caches" && can_relay && load_memory || _caches=''
  _all=$_caches _caches=''
  for _each in $_all; do
    look_at "$_each"
    if is_hidden; then
      continue
    elif has_failed; then
      _skipped=$_skipped$_each$_nl
    else
      _caches=$_caches$_each$_nl
    fi
  done
}

# Takes an item of `_caches` apart.
look_at() {
  _cache=${1%% *} _trust=${1##* } _target=${1#* } _target=${_target% *}$_rest
}

is_hidden() {
  for _other in $_hidden; do
    case $_other in "$_cache"/*) ;; *) continue ;; esac
    # The cache decodes a path before it looks for a prefix.
    case $_target/ in "$_other"/*) return ;; esac
    case ${_rest#/} in *%*/*) return ;; esac
  done
  return 1
}

has_failed() {
  remembers "$_cache" || remembers "$_target"
}

# Moves the cache that answers first to the front.
sort_by_distance() {
  case $_nearest$_caches in 1*"$_nl"*"$_nl") ;; *) return ;; esac
  for _each in $_caches; do
    look_at "$_each"
    if remembers "$_cache is the nearest of$_bases" && ! has_failed; then
      put_first "$_cache"
      return
    fi
  done
  note_answers "$(survey '')"
}

put_first() {
  for _each in $_caches; do
    test "${_each%% *}" != "$1" || _caches=$_each$_nl${_caches%%"$_each$_nl"*}${_caches#*"$_each$_nl"}
  done
}

# For `cacheproxy doctor`, which would otherwise have to work out the route by rules of its own.
explain() {
  test -n "$CACHEPROXY_EXPLAIN" || return 0
  test -n "$_skipped" || sort_by_distance 2>/dev/null
  for _each in $_caches $_skipped; do
    look_at "$_each"
    has_failed && _state=skipped || _state=asked
    echo "$_state $_trust $_cache $_target"
  done
  exit
}
