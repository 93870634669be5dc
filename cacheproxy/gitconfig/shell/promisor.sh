# The remote helper for a cache that is a promisor remote. If it ends without a word before it
# has connected, git goes on to the next promisor, also without a word.

main() {
  _address=$2
  find_route "$_address"
  explain
  test -n "$_folder" || exec git "remote-${_address%%:*}" "$@"
  if listen_as_http; then
    try_caches
  elif test -n "$_caches"; then
    # In protocol version 0 no other server can take over, so see first that this one is up.
    look_at "${_caches%%"$_nl"*}"
    note_answers "$(survey "$_cache")"
    has_failed || go_direct "$_target" "$1" "$_target"
  fi
  confirm_doubts
  if test -n "$_connected"; then
    # Git would now print an error, so answer its request from the origin.
    find_remote
    export GIT_TERMINAL_PROMPT=0 GIT_ASKPASS=''
    go_direct "$_origin" "$_remote"
  fi
  case $GIT_CONFIG_PARAMETERS in
  *negotiationAlgorithm*noop*) tell 'the origin' ;; # as git sets it for a lazy fetch
  *) say "${_trouble:-$_address failed a moment ago; }see cacheproxy doctor" ;;
  esac
}

# The config has a credential helper and time limits for each cache.
become_helper() {
  take_login_at_hand
  exec_on_cache "$_target"
}

on_login() {
  for _each in $_caches; do
    look_at "$_each"
    remember "$_target"
  done
  case $1 in
  missing) _trouble="${_trouble}git has no login for $_origin to hand to a cache; " ;;
  refused) _trouble="${_trouble}the login for $_origin was refused; " ;;
  esac
  return 1
}
