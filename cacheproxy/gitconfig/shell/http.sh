# Starts git's own HTTP helper. The first line of its output is its process id.

_at_hand=''

# Becomes the helper for the URL $1 on the current cache.
exec_on_cache() {
  set_config "http.$_cache.followRedirects" false
  # An extraHeader that names no URL goes to every host.
  test "$_trust" = login || set_config "http.$_cache.extraHeader" ''
  # This asks for errors as HTTP statuses, which can be told from a reply. Git would drop it if
  # there were a header for a longer URL.
  is_plain "$1" && _scope=$1 || _scope=$_cache
  set_config "http.$_scope.extraHeader" 'Cacheproxy-Fallback: 1'
  export LANGUAGE=en GIT_TERMINAL_PROMPT=0 GIT_ASKPASS='' CACHEPROXY_KNOWN="$_known"
  # Given a name alone, it applies insteadOf, which can add a login out of others' sight.
  test -z "$_at_hand" || set_config "url.${1%%://*}://$_at_hand@${1#*://}.insteadOf" "$1"
  exec_helper "$1" "$1"
}

# Spares git two runs of a credential helper if the login needs no looking up, and stays in the
# form that git had it in. It is still sent only to a cache that has asked for one.
take_login_at_hand() {
  test "$_trust" = login && is_plain "$_target" || return 0
  if find_header; then
    # A header that names no URL goes to the cache by itself.
    test -n "$_scope" && remembers "$_target wants a login" || return 0
    set_config "http.$_target.extraHeader" "$_header"
  elif test -z "$_keep"; then
    test -n "$_url" || find_remote
    _found=${_url#*://} _found=${_found%%/*}
    case $_found in ?*:?*@*) is_plain "$_found" || return 0 ;; *) return 0 ;; esac
    _at_hand=${_found%@*}
    only_helper ''
  fi
}

# Drops all other credential helpers, which would file a copy under the cache's host.
only_helper() {
  # For the whole host, since git would not match a path that has a + in it.
  _scope=${_cache#*://} _scope=credential.${_cache%%://*}://${_scope%%/*}.helper
  set_config "$_scope" ''
  set_config "$_scope" "$1"
}

# Becomes the helper for the URL $1, with the other arguments as its own.
exec_helper() {
  _program=git-remote-${1%%:*}
  shift
  # In a subshell, $$ is still the parent's id.
  if test -e /proc/self/stat && IFS=' ' read -r _id _ </proc/self/stat; then
    echo "$_id"
    exec "$_program" "$@" 3>&- 6<&- 7>&-
  fi
  exec sh -c 'echo $$; exec "$@"' sh "$_program" "$@" 3>&- 6<&- 7>&-
}

# Whether it can be part of a key. A URL's path is a stranger's text if it is a submodule's.
is_plain() {
  case $1 in *[=\'?]*) return 1 ;; esac
}

# As `git -c` does.
set_config() {
  case $1$2 in *\'*) exit 1 ;; esac
  export GIT_CONFIG_PARAMETERS="${GIT_CONFIG_PARAMETERS:+$GIT_CONFIG_PARAMETERS }'$1=$2'"
}
