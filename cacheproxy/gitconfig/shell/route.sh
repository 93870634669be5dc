# Which caches a URL goes through. The config that this reads is described in helpers.py.
#
# Lists are strings with an item on each line. Every program that is started costs about 1 ms
# for each lazy fetch, so the usual path keeps to the shell's own commands where it can.

nl=$IFS
# Git for Windows would rewrite arguments that look like paths.
export MSYS_NO_PATHCONV=1

say() {
  printf 'cacheproxy: %s\n' "$*" >&2
}

# Sets `caches` to those for the URL $1, in the order to ask them, and `skipped` to those that
# failed a moment ago.
find_route() {
  prefix='' caches='' skipped='' hidden='' origin='' nearest='' bases='' retry_after=120 patience=1
  ours='' known=''
  for line in $config; do
    key=${line%% *}
    case $key in
    cacheproxy.*.code) ;;
    cacheproxy.*) ours=$ours${line#cacheproxy.}$nl ;;
    http.* | credential.* | remote.* | url.*) known=$known$line$nl ;;
    esac
    case $key in cacheproxy.*.via) key=${key#cacheproxy.} key=${key%.via} ;; *) continue ;; esac
    case $1/ in "$key"/*) test ${#key} -le ${#prefix} || prefix=$key ;; esac
  done
  for line in $ours; do
    value=${line#* }
    case $line in
    "$prefix.via "*) caches=$caches$value$nl bases="$bases ${value%% *}" ;;
    "$prefix.except "*) hidden=$hidden$value$nl ;;
    "$prefix.origin "*) origin=$value ;;
    "$prefix.nearest true") nearest=1 ;;
    *" "*[!0-9]* | *" " | *" "0?*) ;;
    "retryafter "*) retry_after=$value ;;
    "connecttimeout "*) patience=$value ;;
    esac
  done
  rest=${1#"$prefix"}
  # Such a path could lead to another origin's prefix on the cache, and take the login along.
  case $rest/ in */./* | */../* | *//?* | *%2[Ee]* | *[?\#\\]*) caches='' ;; esac
  test -n "$caches" && load_memory || caches=''
  all=$caches caches=''
  for each in $all; do
    look_at "$each"
    if is_hidden; then
      continue
    elif has_failed; then
      skipped=$skipped$each$nl
    else
      caches=$caches$each$nl
    fi
  done
}

# Takes an item of `caches` apart.
look_at() {
  cache=${1%% *} trust=${1##* } target=${1#* } target=${target% *}$rest
}

is_hidden() {
  for other in $hidden; do
    case $other in "$cache"/*) ;; *) continue ;; esac
    # The cache decodes a path before it looks for a prefix.
    case $target/ in "$other"/*) return ;; esac
    case ${rest#/} in *%*/*) return ;; esac
  done
  return 1
}

has_failed() {
  remembers "$cache" || remembers "$target"
}

# Moves the cache that answers first to the front.
sort_by_distance() {
  case $nearest$caches in 1*"$nl"*"$nl") ;; *) return ;; esac
  for each in $caches; do
    look_at "$each"
    if remembers "$cache is the nearest of$bases" && ! has_failed; then
      put_first "$cache"
      return
    fi
  done
  note_answers "$(survey '')"
}

put_first() {
  for each in $caches; do
    test "${each%% *}" != "$1" || caches=$each$nl${caches%%"$each$nl"*}${caches#*"$each$nl"}
  done
}

# For `cacheproxy doctor`, which would otherwise have to work out the route by rules of its own.
explain() {
  test -n "$CACHEPROXY_EXPLAIN" || return 0
  test -n "$skipped" || sort_by_distance 2>/dev/null
  for each in $caches $skipped; do
    look_at "$each"
    has_failed && state=skipped || state=asked
    echo "$state $trust $cache $target"
  done
  exit
}
