# A credential helper for a cache's URL, which hands over the login for the repository `origin`.
# Secrets pass only through pipes, the environment and the shell's own commands.
#
# The caller may set `url`, which is `origin` with the login that it was given with, and `typed`,
# the answer to a prompt. With `ask`, git may prompt. With `keep`, a login that worked is offered
# to the origin's credential helpers, as git would offer it.
origin='' url='' typed='' ask='' keep=''
set -f
IFS='
'

hand_over() {
  # Never `erase`: a cache's refusal must not cost the origin's login.
  case $1$keep in get* | store1) ;; *) return 0 ;; esac
  # A remote helper has read the config already.
  known=${CACHEPROXY_KNOWN-$(git config --get-regexp "$login_keys")}
  if find_header; then
    test "$1" != get || printf 'username=%s\npassword=%s\n' "${header%%:*}" "${header#*:}"
    return 0
  fi
  test -n "$url" || find_remote
  if test "$1" = store; then
    { printf 'url=%s\n' "$url"; pass_login; } | git credential approve
  elif test -n "$typed"; then
    printf '%s\n' "$typed" | pass_login
  else
    fill
  fi
}

# Sets `header` to USER:PASSWORD, if the origin's last extraHeader is a Basic login.
find_header() {
  header='' count=''
  for line in $known; do
    case ${line%% *} in http.*extraheader) header=$line count=${count}1 ;; esac
  done
  scope=${header%%extraheader*} scope=${scope#http.} scope=${scope%.}
  # Git is asked only if the choice is not plain.
  case $count:$origin/ in
  :*) ;;
  1:"${scope%/}"/* | 1:${scope:+none}*) header=${header#* } ;;
  *) header=$(git config --get-urlmatch http.extraHeader "$origin") ;;
  esac
  case $header in [Aa][Uu][Tt][Hh]*[Nn]:*[Bb][Aa][Ss][Ii][Cc]' '*) ;; *) return 1 ;; esac
  header=$(printf %s "${header##* }" | base64 -d)
}

# Finds a login in a remote's URL, or put there by insteadOf, if that is still this repository.
find_remote() {
  remote=$origin url=$origin
  for line in "remote.$origin.url $origin" $known; do
    case $line in remote.*.url' '*) found=${line##*.url } each=${line%.url *} ;; *) continue ;; esac
    each=${each#remote.}
    case $IFS$known in *"$IFS"url.*@*.insteadof' '*) found=$(git ls-remote --get-url -- "$each") ;; esac
    plain=${found%%://*}://${found#*@} plain=${plain%/}
    case $found in *://*@*) test "${plain%.git}" != "${origin%.git}" || remote=$each url=$found ;; esac
  done
}

fill() {
  test -n "$ask" || export GIT_TERMINAL_PROMPT=0 GIT_ASKPASS='' GCM_INTERACTIVE=never
  printf 'url=%s\n' "$url" | git credential fill 2>&1 | pass_login || test -n "$ask" || echo quit=1
}

# Without the host, under which a later helper would store or erase. Fails if there is no login.
pass_login() {
  seen=''
  while read -r line; do
    case ${line%%=*} in
    # What helpers say is for the user. That none had a login is not.
    protocol | host | path | 'fatal: '*) ;;
    '' | "$line" | *[!a-z_\[\]]*) printf '%s\n' "$line" >&2 ;;
    *) printf '%s\n' "$line" && seen=1 ;;
    esac
  done
  test -n "$seen"
}
