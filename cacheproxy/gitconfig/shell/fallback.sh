# Tries the caches one after the other, and tells the user why one is left out.
#
# Each helper defines `become_helper`, which starts git's own for the current cache, and
# `on_login`, which is told whether a login was missing or refused, and succeeds to try again.

# Returns if no cache could serve git.
try_caches() {
  test -n "$_caches" || return
  _answers=''
  true >"$_request"
  sort_by_distance
  while test -n "$_caches"; do
    look_at "${_caches%%"$_nl"*}"
    has_failed || try_cache || break
    _caches=${_caches#*"$_nl"}
    note_answers "$_answers"
    _answers=''
  done
}

# Fails if the login is at fault. Only the origin decides on that, so no other cache would help.
try_cache() {
  _said=$({ feed become_helper 7>/dev/null | relay; } 2>&1)
  test ! -e "$_request.go" || rm "$_request.go"
  case $_said in *@connected*) _connected=1 ;; esac
  case $_said in *@retry* | *@silent*) ;; *) finish ;; esac
  case $_said in
  *@silent*)
    give_up "$_cache" "$_cache does not answer"
    _answers=$_said
    ;;
  *'told us to quit'* | *'could not read '*)
    test "$_trust" != login || { on_login missing && try_cache; return; }
    give_up "$_target" "$_cache is plain HTTP, so it gets no login"
    ;;
  *'Authentication failed'* | *'returned error: 401'*) on_login refused && try_cache ;;
  *'returned error: 5'*)
    _said=${_said##*returned error: }
    give_up "$_cache" "$_cache answers HTTP ${_said%%[!0-9]*}"
    ;;
  *'returned error: '* | *"' not found"* | *'rate limited'* | *'remote error: '*)
    _doubt="$_doubt$_cache $_target$_nl"
    ;;
  *certificate*) give_up "$_cache" "git does not trust the certificate of $_cache" ;;
  *'RPC failed'* | *'unable to access'*) give_up "$_cache" "$_cache does not answer" ;;
  *) give_up "$_target" "$_cache does not speak protocol version 2 for this repository" ;;
  esac
}

# Remembers to leave out $1, a cache or a repository on it, for the reason $2.
give_up() {
  ! remember "$1" || _trouble="$_trouble$2; "
}

# A refusal may be the origin's, for this caller. It is the cache's if another server then serves.
confirm_doubts() {
  for _line in $_doubt; do
    give_up "${_line#* }" "${_line%% *} does not serve this repository"
  done
}

# Once a fall-back is remembered it is silent, since one command can make hundreds of fetches.
tell() {
  test -z "$_trouble" || say "${_trouble}using $1 for now"
  _trouble=''
}

# Ends a conversation that the current cache has had, whether it ended well or not.
finish() {
  confirm_doubts
  tell "$_cache"
  case $_said in *@asked*) remember "$_target wants a login" ;; esac
  for _line in $_said; do
    # Redirects are off. Some versions of curl make git see one where a URL has a login.
    case $_line in @* | 'warning: redirecting to '*) ;; *) printf '%s\n' "$_line" >&2 ;; esac
  done
  case $_said in *'RPC failed'*)
    remember "$_cache"
    say "$_cache broke off its reply; the next command will do without it"
    ;;
  esac
  exit 0
}
