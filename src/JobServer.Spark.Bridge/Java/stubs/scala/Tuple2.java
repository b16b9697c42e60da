package scala;

public class Tuple2<A, B> {
  public Tuple2(A first, B second) {}
}
