// Misuses mutexes, for TSan to report.
#include <pthread.h>
#include <stdio.h>

static pthread_mutex_t left = PTHREAD_MUTEX_INITIALIZER, right = PTHREAD_MUTEX_INITIALIZER;

int main(void) {
  if (getchar() == 'u') pthread_mutex_unlock(&left);
  pthread_mutex_lock(&left);
  pthread_mutex_lock(&right);
  pthread_mutex_unlock(&right);
  pthread_mutex_unlock(&left);
  pthread_mutex_lock(&right);
  pthread_mutex_lock(&left);
  return 0;
}
