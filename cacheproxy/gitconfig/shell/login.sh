# A credential helper for a cache's URL, which hands over the login for the repository `origin`.
# Secrets pass only through pipes, the environment and the shell's own commands.
#
# The caller may set `url`, which is `origin` with the login that it was given with, and `typed`,
# the answer to a prompt. With `ask`, git may prompt. With `keep`, a login that worked is offered
# to the origin's credential helpers, as git would offer it.
origin='' url='' typed='' ask='' keep=''

# Finds a login in a remote's URL, or put there by insteadOf, if that is still this repository.
find_remote() {
  remote=$origin url=$origin
  for each in "$origin" $(git remote 2>/dev/null); do
    found=$(git ls-remote --get-url -- "$each")
    plain=${found%%://*}://${found#*@} plain=${plain%/}
    case $found in *://*@*) test "${plain%.git}" != "${origin%.git}" || remote=$each url=$found ;; esac
  done
}

# Without the host, under which a later helper would store or erase.
only_login() {
  while read -r line; do
    case $line in protocol=* | host=* | path=*) ;; *) printf '%s\n' "$line" ;; esac
  done
}

fill() {
  test -n "$ask" || export GIT_TERMINAL_PROMPT=0 GIT_ASKPASS='' GCM_INTERACTIVE=never
  # What helpers say is for the user. That none had a login is not.
  { printf 'url=%s\n' "$url" | git credential fill 2>&1 >&3 3>&- | without_errors; } 3>&1
}

without_errors() {
  while read -r line; do
    case $line in 'fatal: '*) ;; *) printf '%s\n' "$line" >&2 ;; esac
  done
}

hand_over() {
  # Never `erase`: a cache's refusal must not cost the origin's login.
  case $1$keep in get* | store1) ;; *) return 0 ;; esac
  header=$(git config --get-urlmatch http.extraHeader "$origin")
  case $header in [Aa][Uu][Tt][Hh]*[Nn]:*[Bb][Aa][Ss][Ii][Cc]' '*)
    test "$1" = get || return 0
    header=$(printf %s "${header##* }" | base64 -d)
    printf 'username=%s\npassword=%s\n' "${header%%:*}" "${header#*:}"
    return
    ;;
  esac
  test -n "$url" || find_remote
  if test "$1" = store; then
    { printf 'url=%s\n' "$url"; only_login; } | git credential approve
  elif found=${typed:-$(fill)} && test -n "$found"; then
    printf '%s\n' "$found" | only_login
  elif test -z "$ask"; then
    echo quit=1
  fi
}
