package scala;

public abstract class Option<A> {
  public static native <A> Option<A> apply(A value);
  public native boolean isDefined();
  public native A get();
}
