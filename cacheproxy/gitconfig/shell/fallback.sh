# Tries the caches one after the other, and tells the user why one is left out.
#
# Each helper defines `become_helper`, which starts git's own for the current cache, and
# `on_login`, which is told whether a login was missing or refused, and succeeds to try again.

# Returns if no cache could serve git.
try_caches() {
  test -n "$caches" || return
  answers=''
  true >"$request"
  sort_by_distance
  while test -n "$caches"; do
    look_at "${caches%%"$nl"*}"
    has_failed || try_cache || break
    caches=${caches#*"$nl"}
    note_answers "$answers"
    answers=''
  done
}

# Fails if the login is at fault. Only the origin decides on that, so no other cache would help.
try_cache() {
  said=$({ feed become_helper 7>/dev/null | relay; } 2>&1)
  test ! -e "$request.go" || rm "$request.go"
  case $said in *@connected*) connected=1 ;; esac
  case $said in *@retry* | *@silent*) ;; *) finish ;; esac
  case $said in
  *@silent*)
    give_up "$cache" "$cache does not answer"
    answers=$said
    ;;
  *'told us to quit'* | *'could not read '*)
    test "$trust" != login || { on_login missing && try_cache; return; }
    give_up "$target" "$cache is plain HTTP, so it gets no login"
    ;;
  *'Authentication failed'* | *'returned error: 401'*) on_login refused && try_cache ;;
  *'returned error: 5'*)
    said=${said##*returned error: }
    give_up "$cache" "$cache answers HTTP ${said%%[!0-9]*}"
    ;;
  *'returned error: '* | *"' not found"* | *'rate limited'* | *'remote error: '*)
    give_up "$target" "$cache does not serve this repository"
    ;;
  *certificate*) give_up "$cache" "git does not trust the certificate of $cache" ;;
  *'RPC failed'* | *'unable to access'*) give_up "$cache" "$cache does not answer" ;;
  *) give_up "$target" "$cache does not speak protocol version 2 for this repository" ;;
  esac
}

# Remembers to leave out $1, a cache or a repository on it, for the reason $2.
give_up() {
  remembers "$1" && return 0
  remember "$1"
  trouble="$trouble$2; "
}

# Once a fall-back is remembered it is silent, since one command can make hundreds of fetches.
tell() {
  test -z "$trouble" || say "${trouble}using $1 for now"
  trouble=''
}

# Ends a conversation that the current cache has had, whether it ended well or not.
finish() {
  tell "$cache"
  for line in $said; do
    case $line in @*) ;; *) printf '%s\n' "$line" >&2 ;; esac
  done
  case $said in *'RPC failed'*)
    remember "$cache"
    say "$cache broke off its reply; the next command will do without it"
    ;;
  esac
  exit 0
}
