# The remote helper for a cache that is a promisor remote. If it ends without a word before it
# has connected, git goes on to the next promisor, also without a word.

main() {
  address=$2
  find_route "$address"
  explain
  test -n "$folder" && test -e /dev/fd/0 || exec git "remote-${address%%:*}" "$@"
  if listen_as_http; then
    try_caches
  elif test "$command" != list; then
    go_direct "$address" "$@"
  fi
  if test -n "$connected"; then
    # Git would now print an error, so answer its request from the origin.
    find_remote
    export GIT_TERMINAL_PROMPT=0 GIT_ASKPASS=''
    go_direct "$origin" "$remote"
  fi
  tell 'the origin'
}

# The config has a credential helper and time limits for each cache.
become_helper() {
  take_login_at_hand
  exec_on_cache "$target"
}

on_login() {
  for each in $caches; do
    look_at "$each"
    remember "$target"
  done
  case $1 in
  missing) trouble="${trouble}git has no login for $origin to hand to a cache; " ;;
  refused) trouble="${trouble}the login for $origin was refused; " ;;
  esac
  return 1
}
